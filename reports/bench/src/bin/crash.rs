//! Times `treefall crash` beside what it is to be compared with, and prints a table.
//!
//! It takes the path of a release build of `treefall`, and then any of the groups `files`, `bucket` and `python`.
//! `files` needs `sqlite3`, `strace` and `awk`, `bucket` needs `curl` and `moto_server`, and `python` needs a
//! `python3` with `treefall` and `pyarrow`.

use std::error::Error;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROUNDS: usize = 7;
const STATES: u32 = 1000;
/// What the recorder stops, as far as SQLite makes it.
const CALLS: &str = "openat,write,pwrite64,fsync,fdatasync,ftruncate,unlink,rename,fchmod";
const COMPUTE: &str = "awk 'BEGIN { for (i = 0; i < 4e7; i++) sum += i; print sum }' > sum";
/// A folder of 1 MiB, and a program that overwrites and appends in it.
const FILES: &str = "for f in $(seq 16); do head -c 65536 /dev/urandom > f$f; done";
const EDITS: &str = "for f in $(seq 8); do dd if=f16 of=f$f bs=4k count=2 seek=3 conv=notrunc; echo $f >> log; done";
const CHECK: &str = "cksum f* > /dev/null";
const BALLAST: &str =
    "for d in $(seq 64); do mkdir d$d; head -c 4M /dev/urandom | split -b 64k - d$d/; done";

/// It makes all of its requests from one process, and keeps its connection.
const CURL: &str = "curl -sf --aws-sigv4 aws:amz:us-east-1:s3 -u $AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY \
    -H x-amz-content-sha256:UNSIGNED-PAYLOAD -H Content-Type:text/plain";
const OBJECTS: &str = "$AWS_ENDPOINT_URL/treefall";
const MOTO: &str =
    "export AWS_ENDPOINT_URL=http://127.0.0.1:5591 AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b
    moto_server -H 127.0.0.1 -p 5591 & trap 'kill $!; wait' EXIT";
const REQUESTS: u32 = 300;
/// Prints the seconds that a run of the check takes: that of a function, and that of a shell command.
const PYTHON_CHECKS: &str = r#"
import os, pyarrow, time, treefall
def check(folder):
    pyarrow.array((folder / "log").read_bytes())
shell = """python3 -c 'import pyarrow; pyarrow.array(open("log", "rb").read())'"""
def cost(check, budget):
    start, run = time.monotonic(), "for n in $(seq 99); do echo $n >> log; done"
    found = treefall.crash(setup="touch log", run=run, check=check, budget=budget, jobs=1)
    return time.monotonic() - start, found.json["checks"]
with open(os.environ["DATA"] + "/figures", "w") as figures:
    for kind, budget in [(check, 101), (shell, 21)]:
        (long, many), (short, few) = cost(kind, budget), cost(kind, 1)
        print((long - short) / (many - few), file=figures)
"#;

struct Bench {
    treefall: PathBuf,
    folder: PathBuf,
}

impl Bench {
    /// How many seconds `script` takes in an empty folder.
    fn time(&self, script: &str) -> Result<f64> {
        let work = self.folder.join("work");
        let _ = fs::remove_dir_all(&work);
        fs::create_dir(&work)?;
        let mut command = Command::new("sh");
        command
            .args(["-c", script])
            .current_dir(work)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        command
            .env("TREEFALL", &self.treefall)
            .env("TMPDIR", &self.folder)
            .env("DATA", &self.folder);
        let start = Instant::now();
        match command.status()?.success() {
            true => Ok(start.elapsed().as_secs_f64()),
            false => Err(format!("this failed: {script}").into()),
        }
    }

    fn crash(&self, commands: [&str; 3], budget: u32) -> Result<f64> {
        self.crash_with("", commands, budget)
    }

    fn crash_with(&self, flags: &str, commands: [&str; 3], budget: u32) -> Result<f64> {
        let [setup, run, check] = commands.map(|it| it.replace('\'', r"'\''"));
        self.time(&format!(
            "$TREEFALL crash {flags} --setup '{setup}' --run '{run}' --check '{check}' --budget {budget} --jobs 1"
        ))
    }

    /// The numbers that a script has left in `$DATA/figures`, which is then removed.
    fn figures(&self) -> Result<Vec<f64>> {
        let path = self.folder.join("figures");
        let text = fs::read_to_string(&path)?;
        fs::remove_file(path)?;
        text.lines().map(|it| Ok(it.parse()?)).collect()
    }

    /// The milliseconds that a small put and its get take: in a run that is being recorded, and with moto.
    fn requests(&self) -> Result<[f64; 2]> {
        let (now, keys) = (
            "date +%s.%N >> $DATA/figures",
            format!("{OBJECTS}/[1-{REQUESTS}]"),
        );
        let work = format!(
            "{now} && {CURL} -X PUT -d $(printf %0100d 0) {keys} && {CURL} {keys} > /dev/null && {now}"
        );
        self.crash_with("--s3 --schedules 1", ["", &work, "true"], 1)?;
        self.time(&format!(
            "{MOTO}; until {CURL} -X PUT {OBJECTS}; do sleep 0.1; done; {work}"
        ))?;
        let times = self.figures()?;
        Ok([times[1] - times[0], times[3] - times[2]].map(|it| it * 1e3 / f64::from(REQUESTS)))
    }

    /// The milliseconds from one run of a check to the next, in a bucket that also has so many other objects.
    fn bucket_state(&self, untouched: u32) -> Result<f64> {
        let put = |prefix, count| format!("{CURL} -X PUT -d rows {OBJECTS}/{prefix}/[0-{count}]");
        let check = format!("date +%s.%N >> $DATA/figures; {CURL} {OBJECTS}?prefix=used");
        self.crash_with(
            "--s3 --schedules 1",
            [&put("other", untouched), &put("used", 100), &check],
            100,
        )?;
        // The first few runs are on sound states, and the recording lies between them.
        let times = self.figures()?.split_off(10);
        Ok((times[times.len() - 1] - times[0]) * 1e3 / (times.len() - 1) as f64)
    }

    /// The seconds that one more state takes.
    fn state(&self, setup: &str, states: u32) -> Result<f64> {
        let time = |budget| self.crash([setup, EDITS, CHECK], budget);
        Ok((time(states + 1)? - time(1)?) / f64::from(states))
    }

    fn check_alone(&self) -> Result<f64> {
        self.time(FILES)?;
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", CHECK])
            .current_dir(self.folder.join("work"));
        let start = Instant::now();
        (0..STATES).try_for_each(|_| command.status().map(drop))?;
        Ok(start.elapsed().as_secs_f64() / f64::from(STATES))
    }

    /// The command that makes so many commits.
    fn commits(&self, count: usize, synchronous: &str) -> Result<String> {
        let name = format!("{count}-{synchronous}.sql");
        let inserts =
            String::from_iter((0..count).map(|row| format!("insert into t values ({row});\n")));
        fs::write(
            self.folder.join(&name),
            format!("pragma synchronous={synchronous}; create table t (n);\n{inserts}"),
        )?;
        Ok(format!("sqlite3 db < $DATA/{name}"))
    }

    /// The seconds and the MiB that a search through so many commits takes.
    fn search(&self, commits: usize, synchronous: &str) -> Result<[f64; 2]> {
        // It reads the database, or one run would stand for every state.
        let check = "cksum db* > /dev/null; grep VmHWM /proc/$PPID/status > $DATA/memory";
        let seconds = self.crash(["", &self.commits(commits, synchronous)?, check], 200)?;
        let memory = fs::read_to_string(self.folder.join("memory"))?;
        Ok([
            seconds,
            memory
                .split_whitespace()
                .nth(1)
                .unwrap_or_default()
                .parse::<f64>()?
                / 1024.0,
        ])
    }
}

/// `measure` returns our cost and the other's, in `unit`. The target is the most that their ratio may be.
fn row(
    work: &str,
    beside: &str,
    unit: &str,
    target: f64,
    measure: impl Fn() -> Result<[f64; 2]>,
) -> Result<()> {
    let rounds = (0..ROUNDS).map(|_| measure()).collect::<Result<Vec<_>>>()?;
    let sorted = |figure: fn(&[f64; 2]) -> f64| {
        let mut figures = Vec::from_iter(rounds.iter().map(figure));
        figures.sort_by(f64::total_cmp);
        [figures[0], figures[ROUNDS / 2], figures[ROUNDS - 1]]
    };
    let ([_, ours, _], [_, theirs, _]) = (sorted(|it| it[0]), sorted(|it| it[1]));
    let [least, ratio, most] = sorted(|it| it[0] / it[1]);
    let missed = if ratio > target { ", **missed**" } else { "" };
    println!(
        "| {work} | {beside} | {ours:.2} {unit} | {theirs:.2} {unit} | {ratio:.2} ({least:.2}–{most:.2}) | {target}{missed} |"
    );
    Ok(())
}

fn main() -> Result<()> {
    let treefall = fs::canonicalize(env::args_os().nth(1).ok_or("give the path of treefall")?)?;
    // The recorder makes no real sync, so both sides run where a sync costs nothing.
    let folder = PathBuf::from(format!("/dev/shm/treefall-bench-{}", std::process::id()));
    fs::create_dir(&folder)?;
    let bench = Bench { treefall, folder };
    println!("| Work | Beside | Ours | Theirs | Ratio | At most |\n|---|---|--:|--:|--:|--:|");
    let measured = env::args().skip(2).try_for_each(|group| match &*group {
        "files" => files(&bench),
        "bucket" => bucket(&bench),
        "python" => python(&bench),
        _ => Err(format!("unknown group `{group}`").into()),
    });

    fs::remove_dir_all(&bench.folder)?;
    measured
}

fn bucket(bench: &Bench) -> Result<()> {
    row(
        "A put and a get of 100 bytes",
        "moto's server",
        "ms",
        0.2,
        || bench.requests(),
    )?;
    row(
        "A state of a bucket, with 10,000 more objects",
        "the same without them",
        "ms",
        2.0,
        || Ok([bench.bucket_state(10_000)?, bench.bucket_state(0)?]),
    )
}

fn python(bench: &Bench) -> Result<()> {
    fs::write(bench.folder.join("checks.py"), PYTHON_CHECKS)?;
    row(
        "A check in Python that uses `pyarrow`",
        "the same as a shell command",
        "ms",
        0.2,
        || {
            bench.time("python3 $DATA/checks.py")?;
            let seconds = bench.figures()?;
            Ok([seconds[0] * 1e3, seconds[1] * 1e3])
        },
    )
}

fn files(bench: &Bench) -> Result<()> {
    let commits = bench.commits(5000, "full")?;
    let strace = format!(
        "strace -f --seccomp-bpf -e trace={CALLS} -s 1000000 -o /dev/null sh -c '{commits}'"
    );
    row(
        "Recording 5,000 SQLite commits",
        "`strace`",
        "s",
        0.67,
        || {
            Ok([
                bench.crash(["", &commits, "true"], 1)?,
                bench.time(&strace)?,
            ])
        },
    )?;
    row(
        "A program that computes",
        "itself, unrecorded",
        "s",
        1.05,
        || Ok([bench.crash(["", COMPUTE, "true"], 1)?, bench.time(COMPUTE)?]),
    )?;
    row(
        "A state, in a folder of 1 MiB",
        "the check alone",
        "ms",
        1.3,
        || Ok([bench.state(FILES, STATES)?, bench.check_alone()?].map(|it| it * 1e3)),
    )?;
    row(
        "A state, with 256 MiB more in 4,096 files",
        "the same without them",
        "ms",
        2.0,
        || {
            let with_ballast = bench.state(&format!("{FILES}; {BALLAST}"), 2 * STATES)?;
            Ok([with_ballast, bench.state(FILES, 2 * STATES)?].map(|it| it * 1e3))
        },
    )?;
    for synchronous in ["full", "off"] {
        for (index, (cost, unit)) in [("time", "s"), ("memory", "MiB")].into_iter().enumerate() {
            let work = format!("200 states of 5,000 commits, `synchronous={synchronous}`: {cost}");
            row(&work, "500 commits", unit, 10.0, || {
                Ok([
                    bench.search(5000, synchronous)?[index],
                    bench.search(500, synchronous)?[index],
                ])
            })?;
        }
    }
    Ok(())
}
