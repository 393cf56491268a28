//! What the harness itself costs.

mod calls;
mod disk;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::costs::Costs;
use crate::row::{Place, Row, Unit};
use crate::{Bench, Suite};

pub const SUITE: Suite = Suite {
    name: "harness",
    title: "The harness",
    method: "The disk's row writes and reads back 4 KiB, with a sync after every eighth pair. A Plan has \
             20,000 puts, gets, deletes and commits on 40 keys, with no fault, and is timed for one \
             step. The campaigns are of `treap`, also timed for one step. Those and the treap's Plan \
             run in a program of their own, which has the harness's build of the engines.",
    measure,
};

const SEEDS: usize = 1000;
const STEPS: usize = 220;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Trial {
    Disk,
    Redb,
    RedbByCommit,
    Treap,
    Jobs,
    Steps,
    Memory,
}

const ROWS: [(Trial, &str, &str, f64); 7] = [
    (Trial::Disk, "`SimDisk`", "turmoil", 3.0),
    (
        Trial::Redb,
        "a Plan on redb",
        "the calls alone, on its memory backend",
        0.5,
    ),
    (
        Trial::RedbByCommit,
        "a Plan on redb, compared whole only at commits",
        "the calls alone, on its memory backend",
        0.5,
    ),
    (
        Trial::Treap,
        "a Plan on the treap",
        "the calls alone, on `MemoryStore`",
        0.05,
    ),
    (Trial::Jobs, "a campaign with two jobs", "one job", 1.8),
    (
        Trial::Steps,
        "a step, at ten times the steps",
        "the usual size",
        0.8,
    ),
    (
        Trial::Memory,
        "peak memory, at ten times the seeds",
        "the usual size",
        0.8,
    ),
];

fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let (program, directory) = (Subjects::build()?, tempfile::tempdir_in(&bench.directory)?);
    let plan = directory.path().join("plan.toml");
    std::fs::write(&plan, calls::plan("treap"))?;
    let campaign = |seeds, steps, jobs| program.campaign(seeds, steps, jobs, directory.path());
    let seeds = bench.scaled(SEEDS);
    let mut costs = Costs::new();
    for _ in 0..bench.rounds {
        let (alone, usual) = (campaign(seeds, STEPS, 1)?, campaign(seeds, STEPS, 2)?);
        let mut pairs = vec![
            (Trial::Disk, disk::ours()?, disk::turmoil()?),
            (
                Trial::Redb,
                calls::redb_checked("step")?,
                calls::redb_unchecked()?,
            ),
            (
                Trial::RedbByCommit,
                calls::redb_checked("commit")?,
                calls::redb_unchecked()?,
            ),
            (
                Trial::Treap,
                program.time(&plan)?,
                calls::treap_unchecked()?,
            ),
            (Trial::Jobs, usual.step_nanoseconds, alone.step_nanoseconds),
        ];
        if bench.json {
            let long = campaign(seeds / 2, 10 * STEPS, 2)?;
            let many = campaign(10 * seeds, STEPS, 2)?;
            pairs.extend([
                (Trial::Steps, long.step_nanoseconds, usual.step_nanoseconds),
                (Trial::Memory, many.peak_bytes, usual.peak_bytes),
            ]);
        }
        for (trial, ours, theirs) in pairs {
            costs.add((trial, true), ours);
            costs.add((trial, false), theirs);
        }
    }
    let row = |(trial, name, peer, target)| Row {
        unit: match trial {
            Trial::Memory => Unit::Bytes,
            _ => Unit::Nanoseconds,
        },
        place: Place::page_if(!matches!(trial, Trial::Steps | Trial::Memory)),
        ..Row::new(
            name,
            peer,
            [true, false].map(|it| costs.of((trial, it))),
            target,
        )
    };
    Ok(ROWS.map(row).into())
}

/// The program in `src/bin/subjects.rs`.
struct Subjects(PathBuf);

struct Campaign {
    step_nanoseconds: f64,
    peak_bytes: f64,
}

impl Subjects {
    fn build() -> Result<Self> {
        let manifest = Path::new(env!("CARGO_MANIFEST_DIR")).join("Cargo.toml");
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args("build --release --features=engines --bin=subjects --manifest-path".split(' '));
        ensure!(cargo.arg(manifest).status()?.success(), "cargo failed");
        let name = format!("subjects{}", std::env::consts::EXE_SUFFIX);
        Ok(Self(std::env::current_exe()?.with_file_name(name)))
    }

    fn time(&self, plan: &Path) -> Result<f64> {
        let printed = printed(Command::new(&self.0).arg("time").arg(plan))?;
        Ok(number(printed.first())? / calls::STEPS as f64)
    }

    fn campaign(&self, seeds: usize, steps: usize, jobs: usize, out: &Path) -> Result<Campaign> {
        let line = format!("run --subject=treap --seeds=0..{seeds} --steps={steps} --jobs={jobs}");
        let mut command = Command::new(&self.0);
        let printed = printed(
            command
                .args(line.split(' '))
                .args(["--json", "--out"])
                .arg(out),
        )?;
        let field = |name| number(printed.first().map(|summary| &summary["subjects"][0][name]));
        Ok(Campaign {
            step_nanoseconds: 1e9 * field("seconds")? / field("steps")?,
            peak_bytes: number(printed.get(1))?,
        })
    }
}

/// The JSON values that `command` prints.
fn printed(command: &mut Command) -> Result<Vec<Value>> {
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{command:?} failed");
    let values = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    Ok(values.collect::<Result<_, _>>()?)
}

fn number(value: Option<&Value>) -> Result<f64> {
    value.and_then(Value::as_f64).context("a figure is missing")
}
