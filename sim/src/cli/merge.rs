//! `report`: the folders of several shards as one run.

use std::fs;
use std::path::Path;

use serde::Deserialize;

use super::args::Merge;
use super::output::{Kind, SUMMARY_FILE, Sink};
use super::{Verdict, warn};
use crate::campaign::{Config, signature};
use crate::handle::folder_name;
use crate::judge::Check;
use crate::report::{Finding, ShardOf, Summary, VERSION};
use crate::{Error, Plan, Subject};

const SUMMARY_BYTES_MAX: u64 = 64 << 20;

pub(super) fn merge(subjects: &[Subject], args: &Merge) -> Result<Verdict, Error> {
    let parts = args
        .folders
        .iter()
        .map(|folder| Ok((folder, read(&folder.join(SUMMARY_FILE))?)));
    let parts = parts.collect::<Result<Vec<_>, Error>>()?;
    for (index, (folder, part)) in parts.iter().enumerate() {
        if let Some((other, _)) = parts[..index]
            .iter()
            .find(|(_, other)| overlap(part, other))
        {
            let cause = format!("its seeds overlap those of {}", other.display());
            return Err(Error::new(cause).in_file(folder));
        }
    }
    let mut sink = Sink::new(&args.output)?;
    let mut findings = Vec::new();
    for (folder, part) in parts {
        part.subjects
            .into_iter()
            .for_each(|subject| sink.summary.add_subject(subject));
        sink.summary.plans.extend(part.plans);
        sink.summary.shards.extend(part.shards);
        sink.summary.interrupted |= part.interrupted;
        findings.extend(
            part.failures
                .into_iter()
                .map(|it| retraced(it, folder, subjects)),
        );
    }
    sink.summary
        .shards
        .sort_by_key(|part| (part.seeds.start, part.shard));
    warn_of_gaps(&sink.summary.shards);
    findings.sort_by_key(|finding| (finding.steps, finding.seed));
    for finding in findings {
        let kind = |it: &Finding| {
            (
                it.subject.clone(),
                signature(it.check, &it.cause, &it.faults),
            )
        };
        match sink
            .summary
            .failures
            .iter_mut()
            .find(|group| kind(group) == kind(&finding))
        {
            Some(group) => {
                group.count = group.count.saturating_add(finding.count);
                group.seeds.extend(finding.seeds);
                group.seeds.sort_unstable();
            }
            None => sink.add(finding, &[]),
        }
    }
    sink.summary
        .subjects
        .iter()
        .for_each(|subject| sink.say(subject));
    sink.finish(Kind::Campaign)
}

fn read(path: &Path) -> Result<Summary, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let unreadable = |error| Error::io("read", path, error);
    let refuse = |cause: String| Error::new(cause).in_file(path);
    if fs::metadata(path).map_err(unreadable)?.len() > SUMMARY_BYTES_MAX {
        return Err(refuse(format!(
            "a summary may be {} MiB at most",
            SUMMARY_BYTES_MAX >> 20
        )));
    }
    let text = fs::read_to_string(path).map_err(unreadable)?;
    let malformed = |error| refuse(format!("this is not a campaign's summary: {error}"));
    match serde_json::from_str(&text).map_err(malformed)? {
        Versioned {
            version: 1..=VERSION,
        } => serde_json::from_str(&text).map_err(malformed),
        Versioned { version } => Err(refuse(format!(
            "it has version {version}; this release reads {VERSION}"
        ))),
    }
}

/// Whether some seed of some subject may be in both.
fn overlap(this: &Summary, other: &Summary) -> bool {
    let shares = |a: &ShardOf, b: &ShardOf| {
        let are_siblings = a.seeds.start == b.seeds.start && a.shard.count == b.shard.count;
        let meet = a.seeds.start < b.seeds.end && b.seeds.start < a.seeds.end;
        meet && !(are_siblings && a.shard.index != b.shard.index)
    };
    this.subjects
        .iter()
        .any(|a| other.subjects.iter().any(|b| a.name == b.name))
        && this
            .shards
            .iter()
            .any(|a| other.shards.iter().any(|b| shares(a, b)))
}

fn warn_of_gaps(shards: &[ShardOf]) {
    for family in shards.chunk_by(|a, b| (&a.seeds, a.shard.count) == (&b.seeds, b.shard.count)) {
        let (found, count) = (family.len() as u64, family[0].shard.count);
        if found < count {
            warn(format_args!(
                "warning: only {found} of the {count} shards are here"
            ));
        }
    }
}

/// Finds the Plan in its folder, which may have moved since, and runs it for the report's trace.
fn retraced(mut finding: Finding, folder: &Path, subjects: &[Subject]) -> Finding {
    let name = finding.file.file_name().unwrap_or_default();
    finding.file = folder.join(folder_name(&finding.subject)).join(name);
    let plan = Plan::load(&finding.file, subjects)
        .ok()
        .filter(|_| finding.check != Check::Hang);
    finding.case = plan.map(|plan| Config::default().replay(&plan));
    finding
}
