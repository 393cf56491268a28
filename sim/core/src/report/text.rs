//! The results, for a terminal.

use std::fmt;

use treefall_disk::DiskKind;
use treefall_disk::fault::{Effect, Fate};

use super::summary::LARGE_KEYS;
use super::{
    FailingPlan, FailingState, Finding, Replayed, Reproduction, SubjectSummary, Summary, Totals,
};
use crate::diagnose::{Diagnosis, Untried};
use crate::engine::run::Unpromised;

const LINE_WIDTH: usize = 100;
const LOST_SHOWN_MAX: usize = 4;
const ORDER_SHOWN_MAX: usize = 16;
const UNFIRED_SHOWN: usize = 2;
/// A longer Plan is left in its file.
const STEPS_SHOWN_MAX: usize = 40;

impl Summary {
    /// One line for the whole.
    pub fn verdict(&self) -> String {
        let cut_short = if self.interrupted {
            " Interrupted: these are the results so far."
        } else {
            ""
        };
        match self.failure_count() {
            0 if self.totals.trouble.is_some() => "Nothing could be judged.".to_owned(),
            0 if self.interrupted => "Interrupted: no check had failed so far.".to_owned(),
            0 if self.why_no_pass().is_some() => {
                "No pass: the search did not get far enough.".to_owned()
            }
            0 if self.failures.is_empty() => "Every check held.".to_owned(),
            0 => format!(
                "Every check held, but for {}.",
                counted(self.failures.len() as u64, "accepted failure")
            ),
            count => format!("FAILED: {}.{cut_short}", counted(count as u64, "failure")),
        }
    }
}

/// One line.
impl fmt::Display for SubjectSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Totals {
            seeds,
            steps,
            aim,
            digest,
            ..
        } = &self.totals;
        let (seeds, steps) = (counted(*seeds, "seed"), counted(*steps, "step"));
        write!(
            f,
            "{}: {seeds}, {steps} in {:.1} s; ",
            self.name, self.seconds
        )?;
        if aim.aimed > 0 {
            write!(
                f,
                "{} of faults landed; ",
                share(sum(aim.landed.values()), aim.aimed)
            )?;
        }
        writeln!(f, "digest {digest}")
    }
}

impl SubjectSummary {
    /// The counts, to follow its line.
    pub fn counts(&self) -> impl fmt::Display {
        Counts(&self.totals)
    }

    /// What its campaign left out. Of the faults and probes that never fired it names a few, or `all`.
    pub fn untried(&self, all: bool) -> String {
        let (name, totals, mut text) = (&self.name, &self.totals, String::new());
        let counts = totals.faults.iter().chain(&totals.probes);
        let unfired = Vec::from_iter(
            counts
                .filter(|(_, count)| **count == 0)
                .map(|(it, _)| &**it),
        );
        if !unfired.is_empty() {
            let shown = if all {
                unfired.len()
            } else {
                unfired.len().min(UNFIRED_SHOWN)
            };
            text += &format!("{name}: never fired: {}", unfired[..shown].join(", "));
            text.extend(
                (shown < unfired.len()).then(|| format!(", and {} more", unfired.len() - shown)),
            );
            text += "\n";
        }
        if totals.cut_short > 0 {
            text += &format!(
                "{name}: {} went no further than a simulated crash, after which the engine died or hung\n",
                counted(totals.cut_short, "seed")
            );
        }
        text.extend(totals.unseen.iter().map(|line| format!("{name}: {line}\n")));
        if !self.unpromised.is_empty() {
            text += &format!("{name} does not make these promises, so this was not tried:\n");
        }
        for Unpromised { promise, untried } in &self.unpromised {
            text += &format!("  {promise:20} {untried}\n");
        }
        text
    }
}

struct Counts<'a>(&'a Totals);

impl fmt::Display for Counts<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = self.0;
        let crashes = totals
            .faults
            .get(Effect::Crash.into())
            .copied()
            .unwrap_or(0);
        let mut size = vec![
            counted(
                sum(totals.checks.by_name().map(|(_, count)| count)),
                "check",
            ),
            format!("{} steps a seed", totals.steps / totals.seeds.max(1)),
            format!(
                "{} of seeds past {LARGE_KEYS} keys",
                share(totals.large_seeds, totals.seeds)
            ),
        ];
        if crashes > 0 {
            let share = share(totals.crashes_on_unsynced, crashes);
            size.push(format!("{share} of crashes on unsynced data"));
        }
        row(f, "size", size)?;
        row(
            f,
            "checks",
            totals.checks.by_name().map(|(name, _)| name.clone()),
        )?;
        let fired = totals
            .faults
            .iter()
            .filter(|(_, count)| **count > 0)
            .map(|(name, &count)| {
                let seeds = totals.fault_seeds.get(name).copied().unwrap_or(0);
                format!(
                    "{name} {} ({} of seeds)",
                    grouped(count),
                    share(seeds, totals.seeds)
                )
            });
        row(f, "faults", fired)?;
        let (aim, landed) = (&totals.aim, sum(totals.aim.landed.values()));
        let places =
            (aim.landed.iter()).map(|(call, &count)| format!("{} on {call}", share(count, landed)));
        let reach = format!(
            "as deep as call {} of the longest step's {}",
            grouped(aim.deepest_call.into()),
            grouped(aim.longest_step.into())
        );
        row(f, "landed", places.chain((landed > 0).then_some(reach)))?;
        let reached = totals.probes.values().filter(|&&seeds| seeds > 0).count();
        row(
            f,
            "probes",
            [format!("{reached} of {} reached", totals.probes.len())],
        )
    }
}

impl fmt::Display for Replayed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.passed { "ok" } else { "FAILED" };
        write!(
            f,
            "{verdict:6} {} ({}",
            self.file,
            counted(self.steps as u64, "step")
        )?;
        if self.faulted_runs > 0 {
            write!(
                f,
                ", and {} with faults added",
                counted(self.faulted_runs, "run")
            )?;
        }
        writeln!(f, ")")
    }
}

impl Finding {
    fn of_program(&self, state: &FailingState, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.cause)?;
        field(f, "id", state.label())?;
        field(f, "check", state.output.lines())?;
        if let Some(diagnosis) = &self.diagnosis {
            diagnosis.fields(f)?;
        }
        field(
            f,
            "states",
            [format!("{} failed this way", grouped(self.count))],
        )?;
        field(f, "folder", &self.folder)?;
        field(f, "again", &self.replay)
    }

    /// Where it comes from and what was wrong, in a line.
    pub fn headline(&self) -> String {
        let what = self.message.lines().nth(1).unwrap_or_default();
        format!("{}: {}", self.title(), what.trim_start())
    }
}

/// What was lost, then the steps, and only then what the faults did.
impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let FailingPlan {
            steps,
            rerun,
            replays,
            shrinking_cut_short,
            case,
            ..
        } = match &self.shown_by {
            Reproduction::State(state) => return self.of_program(state, f),
            Reproduction::Plan(plan) => &**plan,
        };
        let is_io = |line: &&str| line.starts_with("  in step ") || line.ends_with("in the trace)");
        let (io, more): (Vec<_>, Vec<_>) = self.message.lines().skip(2).partition(is_io);
        writeln!(f, "{}", self.headline())?;
        more.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        writeln!(f, "  {}", self.message.lines().next().unwrap_or_default())?;
        if self.count > 1 {
            writeln!(f, "  {} failed this way", counted(self.count, "seed"))?;
        }
        if let (Some(case), ..=STEPS_SHOWN_MAX) = (case, *steps) {
            writeln!(f)?;
            (case.plan.to_string().lines()).try_for_each(|line| writeln!(f, "    {line}"))?;
            writeln!(f)?;
        }
        self.diagnosis.iter().try_for_each(|it| write!(f, "{it}"))?;
        let limit = "shrinking met its limit, so a shorter Plan may fail too (--effort)";
        field(f, "limit", shrinking_cut_short.then_some(limit))?;
        field(f, "replays", replays)?;
        field(
            f,
            "folder",
            self.folder
                .iter()
                .map(|it| format!("{it}, with calls.txt and stderr.txt beside it")),
        )?;
        if self.diagnosis.is_some() || self.folder.is_some() {
            writeln!(f)?;
        }
        io.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        if let Some(replay) = &self.replay {
            writeln!(
                f,
                "  To replay its {}: {replay}",
                counted(*steps as u64, "step")
            )?;
        }
        rerun
            .iter()
            .try_for_each(|rerun| writeln!(f, "  To run its seed again: {rerun}"))
    }
}

impl Diagnosis {
    fn disks_in_words(&self) -> String {
        if self.disk == DiskKind::Kill {
            return "kill, and so on any: it takes no power failure".to_owned();
        }
        let listed = |disks: &[DiskKind]| Vec::from_iter(disks.iter().map(<&str>::from)).join(", ");
        let tried = self
            .disks
            .last()
            .map_or(self.disk, |last| *last)
            .and_milder();
        let unseen = Vec::from_iter(
            tried
                .skip(1)
                .filter(|it| *it != self.disk && !self.disks.contains(it)),
        );
        let seen = listed(if self.disks.is_empty() {
            std::slice::from_ref(&self.disk)
        } else {
            &self.disks
        });
        match listed(&unseen) {
            _ if unseen.is_empty() => seen,
            unseen if self.untried.contains(&Untried::MilderDisks) => {
                format!("{seen}; not tried in full on {unseen}, since the diagnosis met its limit")
            }
            unseen => format!("{seen}; not seen on {unseen}"),
        }
    }

    fn fields(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        field(f, "disk", [self.disks_in_words()])?;
        let told = |event: &treefall_disk::Event| {
            let torn = (event.fate == Some(Fate::Torn)).then_some("a part of ");
            let place = event.stack.first().map(|place| format!(", in {place}"));
            format!(
                "{}{event}{}",
                torn.unwrap_or_default(),
                place.unwrap_or_default()
            )
        };
        let more = self.lost.len().saturating_sub(LOST_SHOWN_MAX) as u64;
        let more = (more > 0).then(|| format!("and {} more", grouped(more)));
        field(
            f,
            "lost",
            self.lost.iter().take(LOST_SHOWN_MAX).map(told).chain(more),
        )?;
        let trigger = self.trigger.iter().filter(|it| !it.stack.is_empty());
        field(f, "trigger", trigger.map(told))?;
        // With nothing lost and no call to blame, it is the order of the calls that tells.
        let is_race = self.lost.is_empty() && self.trigger.is_none();
        let calls = self
            .timeline
            .iter()
            .filter(|_| is_race)
            .filter_map(|it| Some(format!("task {}: {it}", it.task?)));
        let calls = Vec::from_iter(calls);
        field(
            f,
            "order",
            &calls[calls.len().saturating_sub(ORDER_SHOWN_MAX)..],
        )?;
        field(f, "fix", &self.fix)?;
        let limit = "the diagnosis met its limit, so losing less may fail too";
        field(
            f,
            "limit",
            self.untried
                .contains(&Untried::SmallerLosses)
                .then_some(limit),
        )
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        field(f, "why", &self.story)?;
        self.fields(f)
    }
}

/// Lines under one label.
fn field(
    f: &mut fmt::Formatter<'_>,
    label: &str,
    lines: impl IntoIterator<Item = impl fmt::Display>,
) -> fmt::Result {
    let labels = [label].into_iter().chain(std::iter::repeat(""));
    (labels.zip(lines)).try_for_each(|(label, line)| writeln!(f, "  {label:7} {line}"))
}

/// A labelled list, wrapped. Nothing is printed for an empty one.
fn row(
    f: &mut fmt::Formatter<'_>,
    label: &str,
    items: impl IntoIterator<Item = String>,
) -> fmt::Result {
    let mut lines: Vec<String> = Vec::new();
    for item in items {
        match lines.last_mut() {
            Some(line) if line.len() + item.len() + 18 <= LINE_WIDTH => {
                *line += &format!(", {item}")
            }
            _ => lines.push(item),
        }
    }
    if lines.is_empty() {
        return Ok(());
    }
    writeln!(
        f,
        "  {label:12} {}",
        lines.join(&format!(",\n  {:12} ", ""))
    )
}

pub fn counted(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        grouped(count),
        if count == 1 { "" } else { "s" }
    )
}

pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

fn sum<'a>(counts: impl Iterator<Item = &'a u64>) -> u64 {
    counts.copied().fold(0, u64::saturating_add)
}

fn share(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        percent @ ..10.0 => format!("{percent:.1}%"),
        percent => format!("{percent:.0}%"),
    }
}
