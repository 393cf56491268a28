//! Why a failure happens, in plain words: what was lost, what that had to come before, and the fix.

use serde::{Deserialize, Serialize};
use treefall_disk::fault::Fate;
use treefall_disk::{DiskKind, Event, Verb};

/// A timeline has this many events before its crash, and as many of the lost ones from before those.
const TIMELINE_EVENTS_MAX: usize = 60;
/// A fix names no more files than this.
const TARGETS_MAX: usize = 3;

/// Scripts rely on these fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Diagnosis {
    /// The mildest on which the failure was seen.
    pub disk: DiskKind,
    /// A smallest set of changes whose loss brings it about.
    pub lost: Vec<Event>,
    /// The call that must not come before they are durable, or with nothing lost the one at fault.
    pub trigger: Option<Event>,
    pub story: Option<String>,
    pub fix: Option<String>,
    pub timeline: Vec<Event>,
    /// What a limit kept the diagnosis from trying.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub untried: Vec<Untried>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Untried {
    /// The failure may also happen on a disk that is milder than the one named.
    MilderDisks,
    /// It may also happen with less lost.
    SmallerLosses,
}

impl Diagnosis {
    /// `events` lead up to the failure, and each that was unsynced at a crash has its fate.
    pub fn new(disk: DiskKind, events: Vec<Event>, trigger: Option<Event>) -> Self {
        let lost = Vec::from_iter(events.iter().filter(|it| it.is_lost()).cloned());
        let drops_first = |sync: &&Event| {
            lost.first().is_some_and(|first| {
                let covers = sync.file == first.file || first.call.changes_names();
                sync.call == Verb::FailedSync && sync.tick > first.tick && covers
            })
        };
        let trigger = events.iter().find(drops_first).cloned().or(trigger);
        let words = match (&lost[..], &trigger) {
            ([], None) => None,
            ([], Some(trigger)) => Some(with_nothing_lost(trigger)),
            ([first, ..], Some(sync)) if sync.call == Verb::FailedSync => {
                Some(dropped(first, sync))
            }
            ([first, ..], Some(trigger)) => Some(unsynced(first, &lost, trigger)),
            ([.., last], None) => Some(torn(last)),
        };
        let (story, fix) = words.unzip();
        Self {
            disk,
            lost,
            trigger,
            story,
            fix,
            timeline: window(events),
            untried: Vec::new(),
        }
    }

    /// Of a failure that takes two crashes. It tells of the later one, if that has to lose anything.
    pub(crate) fn followed_by(self, later: Self) -> Self {
        let disk = self.disk.max(later.disk);
        let mut untried = [&self.untried[..], &later.untried].concat();
        untried.sort_unstable();
        untried.dedup();
        let told = if later.lost.is_empty() { self } else { later };
        Self {
            disk,
            untried,
            ..told
        }
    }

    /// Whether it takes only zeros in place of an append. The `ext4` disk rules that out, as ext4's
    /// documentation does, but a real one allows it within a block that the file already has.
    pub(crate) fn is_zeroed_append(&self) -> bool {
        let keeps_length = |lost: &Event| match &self.trigger {
            None => lost.fate == Some(Fate::Torn),
            Some(later) => (later.call, later.file) == (Verb::Write, lost.file),
        };
        self.disk == DiskKind::Posix
            && matches!(&self.lost[..], [lost] if lost.appends && keeps_length(lost))
    }

    /// Of a run in which `call` was made to fail, or to stop short.
    #[cfg_attr(not(recorder), allow(dead_code))]
    pub(crate) fn of_error(
        disk: DiskKind,
        events: Vec<Event>,
        call: Event,
        is_short: bool,
    ) -> Self {
        let (noun, path) = (noun(call.call), &call.path);
        let story = match is_short {
            true => format!("{noun} `{path}` stopped short, and the rest was not written"),
            false => format!("{noun} `{path}` failed, and the run did not cope with that"),
        };
        let fix = match call.call {
            _ if is_short => format!("repeat {noun} {path} until all of its bytes are written"),
            Verb::Sync => after_failed_sync(&call),
            _ => format!("check the result of {noun} {path}, and keep the old data if that fails"),
        };
        Self {
            story: Some(story),
            fix: Some(fix),
            trigger: Some(call),
            ..Self::new(disk, events, None)
        }
    }
}

fn noun(call: Verb) -> &'static str {
    match call {
        Verb::Write => "the write to",
        Verb::Truncate => "the resizing of",
        Verb::Sync => "the sync of",
        Verb::Rename => "the renaming of",
        Verb::Remove => "the removal of",
        _ => "the creation of",
    }
}

/// What happened, as in "`f` was removed".
fn past(event: &Event) -> String {
    let (path, to) = (&event.path, event.to.as_deref().unwrap_or_default());
    match event.call {
        Verb::Write => format!("`{path}` was written"),
        Verb::Truncate if event.bytes == Some(0..0) => format!("`{path}` was emptied"),
        Verb::Truncate => format!("`{path}` was resized"),
        Verb::Chmod => format!("the mode of `{path}` was set"),
        Verb::Create => format!("`{path}` was created"),
        Verb::Link => format!("`{path}` was given the name `{to}`"),
        Verb::Rename => format!("`{path}` was renamed to `{to}`"),
        Verb::Exchange => format!("`{path}` and `{to}` were exchanged"),
        Verb::Remove => format!("`{path}` was removed"),
        Verb::Sync | Verb::FailedSync => format!("`{path}` was synced"),
        Verb::Print if path.is_empty() => "the program printed".to_owned(),
        Verb::Print => format!("the program printed \"{path}\""),
        Verb::Exit => "the program exited".to_owned(),
        Verb::Return => format!("the {path} returned"),
        Verb::Crash | Verb::Kill | Verb::Cache => "the crash".to_owned(),
    }
}

/// What is about to happen, as in "removing f".
fn doing(event: &Event) -> String {
    let (path, to) = (&event.path, event.to.as_deref().unwrap_or_default());
    match event.call {
        Verb::Write => format!("writing to {path}"),
        Verb::Truncate => format!("resizing {path}"),
        Verb::Chmod => format!("setting the mode of {path}"),
        Verb::Create => format!("creating {path}"),
        Verb::Link => format!("giving {path} the name {to}"),
        Verb::Rename => format!("renaming {path} to {to}"),
        Verb::Exchange => format!("exchanging {path} and {to}"),
        Verb::Remove => format!("removing {path}"),
        Verb::Sync | Verb::FailedSync => format!("syncing {path}"),
        Verb::Print if path.is_empty() => "printing".to_owned(),
        Verb::Print => format!("printing \"{path}\""),
        Verb::Exit | Verb::Crash | Verb::Kill | Verb::Cache => "exiting".to_owned(),
        Verb::Return => format!("the {path} returns"),
    }
}

/// What has to be synced for `change` to be durable.
fn target(change: &Event) -> String {
    match change.call.changes_names() {
        true => format!(
            "the folder that holds {}",
            change.to.as_ref().unwrap_or(&change.path)
        ),
        false => change.path.clone(),
    }
}

fn unsynced(first: &Event, lost: &[Event], trigger: &Event) -> (String, String) {
    let folder = |change: &Event| {
        let path = change.to.as_ref().unwrap_or(&change.path);
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        change
            .call
            .changes_names()
            .then(|| folder.to_owned())
            .ok_or(change.file)
    };
    let mut distinct: Vec<&Event> = Vec::new();
    for change in lost {
        if distinct.len() < TARGETS_MAX && distinct.iter().all(|it| folder(it) != folder(change)) {
            distinct.push(change);
        }
    }
    let targets = Vec::from_iter(distinct.into_iter().map(target)).join(" and ");
    let gap = match first.call.changes_names() {
        true => ", and its folder was not synced",
        false => " and not synced",
    };
    let is_again = (trigger.call, trigger.file) == (first.call, first.file);
    let again = if is_again { " again" } else { "" };
    let (mut then, mut last_change) = (past(trigger), doing(trigger));
    if first.path == trigger.path && !first.call.changes_names() {
        then = then.replacen(&format!("`{}`", first.path), "it", 1);
    }
    if targets == trigger.path && trigger.file.is_some() {
        last_change = doing(&Event {
            path: "it".to_owned(),
            ..trigger.clone()
        });
    }
    (
        format!("{}{gap} before {then}{again}", past(first)),
        format!("sync {targets} before {last_change}{again}"),
    )
}

fn torn(write: &Event) -> (String, String) {
    let path = &write.path;
    match write.fate {
        Some(Fate::Torn) => (
            format!("a write to `{path}` tore, so that only a part of it reached the disk"),
            format!(
                "{}; or have the reader detect a torn write, as with a checksum, and cut it off",
                replace(path)
            ),
        ),
        _ => (
            format!("{}, and a crash undid that", past(write)),
            format!("sync {} before relying on it", target(write)),
        ),
    }
}

fn dropped(first: &Event, sync: &Event) -> (String, String) {
    let story = format!(
        "{}, a sync of `{}` failed, and the change was relied on",
        past(first),
        sync.path
    );
    (story, after_failed_sync(sync))
}

fn after_failed_sync(sync: &Event) -> String {
    let path = &sync.path;
    format!(
        "when a sync of {path} fails, count all that it covered as lost: report the error, or write it again"
    )
}

fn with_nothing_lost(trigger: &Event) -> (String, String) {
    let path = &trigger.path;
    let fix = match trigger.call {
        Verb::Write | Verb::Truncate | Verb::Create => replace(path),
        Verb::Remove | Verb::Rename => {
            format!(
                "replace {path} in one rename, or have its replacement complete before {}",
                doing(trigger)
            )
        }
        _ => format!("finish writing, and sync, before {}", doing(trigger)),
    };
    let story = format!(
        "{}, and a crash just then fails the check even with nothing lost",
        past(trigger)
    );
    (story, fix)
}

fn replace(path: &str) -> String {
    format!("write the new {path} under another name, sync it, and rename it into place")
}

/// The end of `events`, and the lost ones from before that.
fn window(mut events: Vec<Event>) -> Vec<Event> {
    events.retain(|event| event.call != Verb::Cache);
    let end = events.split_off(events.len().saturating_sub(TIMELINE_EVENTS_MAX));
    let earlier = events
        .into_iter()
        .filter(Event::is_lost)
        .take(TIMELINE_EVENTS_MAX);
    earlier.chain(end).collect()
}
