//! `report`: the folders of several shards as one run.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use treefall_core::engine::campaign::Config;
use treefall_core::engine::folder_name;
use treefall_core::engine::plan::file;
use treefall_core::report::{Checks, Finding, Reach, Reproduction, ShardOf, Summary, VERSION};
use treefall_core::{Check, Plan, Subject, versioned};
use treefall_disk::Error;

use super::Exit;
use super::args::Merge;
use super::crash::KEPT_FOLDER;
use super::output::{Kind, Reporter, SUMMARY_FILE};

const SUMMARY_BYTES_MAX: u64 = 64 << 20;

pub(super) fn merge(subjects: &[Subject], args: &Merge) -> Result<Exit, Error> {
    // A pattern such as `shards/*` also matches the folder that a file system keeps at its top.
    let folders = args.folders.iter().filter(|it| !it.ends_with("lost+found"));
    let inputs = Vec::from_iter(folders.clone().map(|it| it.join(SUMMARY_FILE)));
    if inputs.is_empty() {
        return Err(Error::new("no folder of a shard was given"));
    }
    let parts = folders.zip(&inputs);
    let parts = parts.map(|(folder, file)| Ok((folder, read(file)?)));
    let parts = parts.collect::<Result<Vec<_>, Error>>()?;
    let inputs = Vec::from_iter(inputs.iter().map(|it| &**it));
    let mut reporter = Reporter::new(&args.output, &inputs)?;
    for (index, (folder, part)) in parts.iter().enumerate() {
        let refuse = |cause: String| Err(Error::new(cause).in_file(folder));
        if fs::canonicalize(folder).ok() == fs::canonicalize(reporter.folder.path()).ok() {
            return refuse("the merged report would overwrite it: choose another --out".to_owned());
        }
        for (other, earlier) in &parts[..index] {
            if let Some(clash) = clash(part, earlier) {
                return refuse(format!("{clash} those of {}", other.display()));
            }
        }
    }
    reporter.trouble = gap(&Vec::from_iter(parts.iter().map(|(_, part)| part))).map(Error::new);
    let (config, mut findings) = (Config::without_seeds().isolated(subjects), Vec::new());
    let summary = &mut reporter.summary;
    for (folder, part) in parts {
        for subject in part.subjects {
            summary.add_subject(subject);
        }
        if let Some(mut searched) = part.searched {
            if let Checks::OfProgram(checks) = part.totals.checks {
                searched.checks = checks;
            }
            summary.add_search(searched);
        }
        summary.plans.extend(part.plans);
        summary.shards.extend(part.shards);
        summary.interrupted |= part.interrupted;
        summary.totals.trouble = summary.totals.trouble.take().or(part.totals.trouble);
        let failures = part.failures.into_iter();
        findings.extend(failures.map(|it| retraced(it, folder, subjects, &config)));
    }
    summary.shards.sort_by_key(|it| (it.seeds.start, it.shard));
    if let Some(searched) = &mut summary.searched {
        searched.exhaustive = searched.reach == Reach::Everything
            && searched.ignored_calls == 0
            && reporter.trouble.is_none();
    }
    if let Some(searched) = &reporter.summary.searched {
        reporter.say(searched);
    }
    let disk = |finding: &Finding| finding.diagnosis.as_ref().map(|it| it.disk);
    findings.sort_by_key(|it| (it.plan().map(|plan| (plan.steps, plan.seed)), disk(it)));
    for finding in findings {
        let is_alike = |it: &&mut Finding| {
            (&it.subject, it.signature()) == (&finding.subject, finding.signature())
        };
        match reporter.summary.failures.iter_mut().find(is_alike) {
            Some(group) => group.merge(finding),
            None => reporter.add(finding, &[]),
        }
    }
    for subject in &reporter.summary.subjects {
        reporter.say_subject(subject);
    }
    reporter.finish(Kind::Campaign)
}

fn read(path: &Path) -> Result<Summary, Error> {
    let unreadable = |error| Error::io("read", path, error);
    let refuse = |cause: String| Error::new(cause).in_file(path);
    if fs::metadata(path).map_err(unreadable)?.len() > SUMMARY_BYTES_MAX {
        return Err(refuse(format!(
            "a summary may be {} MiB at most",
            SUMMARY_BYTES_MAX >> 20
        )));
    }
    let json = fs::read(path).map_err(unreadable)?;
    versioned::from_json(&json, "a campaign's summary", VERSION).map_err(|it| it.in_file(path))
}

/// Why two summaries that have a subject in common cannot be parts of one run.
fn clash(this: &Summary, other: &Summary) -> Option<&'static str> {
    if !names(this).any(|name| has_subject(other, name)) {
        let are_programs = this.searched.is_some() && other.searched.is_some();
        return are_programs.then_some("its commands differ from");
    }
    let mut pairs = (this.shards.iter()).flat_map(|a| other.shards.iter().map(move |b| (a, b)));
    pairs.find_map(|(a, b)| {
        let are_siblings = a.seeds.start == b.seeds.start && a.shard.count == b.shard.count;
        let meet = a.seeds.start < b.seeds.end && b.seeds.start < a.seeds.end;
        if meet && !(are_siblings && a.shard.index != b.shard.index) {
            return Some("its seeds overlap");
        }
        let differs = (a.steps, &a.plant) != (b.steps, &b.plant);
        (differs.then_some("its --steps or --plant differ from"))
            .or((a.disk != b.disk).then_some("its settings of --disk differ from"))
    })
}

/// Names a subject that some of its shards are missing for.
fn gap(parts: &[&Summary]) -> Option<String> {
    parts.iter().flat_map(|part| names(part)).find_map(|name| {
        let with_it = parts.iter().filter(|part| has_subject(part, name));
        let shards = Vec::from_iter(with_it.flat_map(|part| &part.shards));
        shards.iter().find_map(|one| {
            let is_sibling =
                |it: &&&ShardOf| (&it.seeds, it.shard.count) == (&one.seeds, one.shard.count);
            let indexes = shards.iter().filter(is_sibling).map(|it| it.shard.index);
            let (found, count) = (BTreeSet::from_iter(indexes).len() as u64, one.shard.count);
            (found < count)
                .then(|| format!("only {found} of the {count} shards of {name} are here"))
        })
    })
}

fn has_subject(summary: &Summary, name: &str) -> bool {
    names(summary).any(|known| known == name)
}

/// Of its subjects, or of its program.
fn names(summary: &Summary) -> impl Iterator<Item = &str> {
    let subjects = summary.subjects.iter().map(|subject| &*subject.name);
    subjects.chain(summary.searched.iter().map(|it| &*it.program))
}

/// Finds the Plan in its folder, which may have moved since, and runs it for the report's trace.
fn retraced(mut finding: Finding, folder: &Path, subjects: &[Subject], config: &Config) -> Finding {
    let name = finding.file.file_name().unwrap_or_default();
    let Reproduction::Plan(failing) = &mut finding.shown_by else {
        finding.file = folder.join(KEPT_FOLDER).join(name);
        finding.folder = Some(finding.file.join("folder").display().to_string());
        return finding;
    };
    finding.file = folder.join(folder_name(&finding.subject)).join(name);
    let kept = file::evidence_of(&finding.file).join("folder");
    finding.folder = finding.folder.map(|_| kept.display().to_string());
    let plan = Plan::load(&finding.file, subjects)
        .ok()
        .filter(|_| finding.check != Check::Hang);
    failing.case = plan.map(|plan| config.replay(&plan));
    finding
}
