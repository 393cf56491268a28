//! The whole disk, and what befalls it from outside.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64;

use super::contents::{Contents, Edit, Tick, Verdicts};
use super::names::{Entry, FileId, Name, Names};
use super::probes;
use crate::fault::{Effect, Fate, Injector, Survival};

/// Tells open files apart. None is used twice, so a dead process's handles stay dead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HandleId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lock {
    Shared,
    Exclusive,
}

/// An open file or directory.
pub(super) struct Handle {
    pub entry: Entry,
    /// The name that it was opened by.
    pub name: Name,
    pub position: u64,
    pub lock: Option<Lock>,
    /// Where a short write stopped, and the error that a write from there gets.
    pub cut_short: Option<(u64, Effect)>,
}

pub(super) struct File {
    /// Its latest name, for the trace.
    pub name: Name,
    pub contents: Contents,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` for a disk that is used alone.
    pub injector: Option<Injector>,
    /// How many more calls a disk that is used alone serves.
    pub calls_left: Option<u64>,
    pub atomic_unit: u64,
    pub names: Names,
    pub files: BTreeMap<FileId, File>,
    pub handles: BTreeMap<HandleId, Handle>,
    pub tick: Tick,
    pub last_file: FileId,
    pub last_handle: HandleId,
}

impl State {
    pub(super) fn fork(&self) -> Self {
        let fork = |id| {
            let File { name, contents } = &self.files[&id];
            let (name, contents) = (name.clone(), contents.fork());
            (id, File { name, contents })
        };
        Self {
            atomic_unit: self.atomic_unit,
            names: self.names.fork(),
            files: self.names.files().map(fork).collect(),
            last_file: self.last_file,
            ..Self::default()
        }
    }

    pub(super) fn file(&mut self, id: FileId) -> &mut File {
        let file = self.files.get_mut(&id);
        file.expect("a file stays while it has a name or a handle")
    }

    pub(super) fn edit(&mut self, id: FileId, edit: Edit) {
        let tick = self.tick.advance();
        self.file(id).contents.edit(tick, edit);
    }

    /// Forgets the files that nothing can reach again.
    pub(super) fn collect_garbage(&mut self) {
        let reachable = self.names.reachable();
        let is_open = |id| {
            let mut handles = self.handles.values();
            handles.any(|handle| handle.entry == Entry::File(id))
        };
        self.files
            .retain(|id, _| reachable.contains(id) || is_open(*id));
    }

    pub(super) fn kill_process(&mut self) {
        if !self.in_doubt().is_empty() {
            self.probe(probes::KILLED_WITH_UNSYNCED);
        }
        self.end_process();
    }

    fn end_process(&mut self) {
        self.handles.clear();
        self.calls_left = None;
        self.collect_garbage();
    }

    pub(super) fn lose_power(&mut self, survival: &Survival) {
        self.end_process();
        let verdicts = Verdicts {
            survival,
            atomic_unit: self.atomic_unit,
            ticks: self.in_doubt(),
        };
        let kept = self.names.land(|tick| verdicts.fate(tick) != Fate::Lost);
        let lost = self.names.revert();
        if let Some(injector) = &self.injector {
            let relinks = [(Fate::Kept, &kept), (Fate::Lost, &lost)]
                .into_iter()
                .flat_map(|(fate, relinks)| relinks.iter().map(move |relink| (fate, relink)));
            let mut relinks: Vec<_> = relinks.collect();
            relinks.sort_by_key(|(_, (tick, _))| *tick);
            let edits = self.files.values().flat_map(|file| {
                let edits = file.contents.in_doubt();
                edits.map(move |(tick, edit)| (tick, &file.name, edit))
            });
            let mut edits: Vec<_> = edits.collect();
            edits.sort_by_key(|(tick, ..)| *tick);
            // The trace lists them oldest first, as a Plan lists their fates.
            let mut relinks = relinks.into_iter().peekable();
            let mut report_relinks = |before: Option<Tick>| {
                while let Some((fate, (_, relink))) =
                    relinks.next_if(|(_, (tick, _))| before.is_none_or(|before| *tick < before))
                {
                    injector.settled(fate, Effect::LostEntry, || relink.to_string());
                }
            };
            let mut lost_before = None;
            for (tick, name, edit) in edits {
                report_relinks(Some(tick));
                let (fate, effect) = edit.meets(verdicts.fate(tick));
                injector.settled(fate, effect, || format!("{edit} of {name}"));
                match (fate, lost_before) {
                    (Fate::Lost, _) => lost_before = Some(effect),
                    (_, Some(Effect::LostLength)) => injector.probe(probes::WRITE_OUTLIVED_LENGTH),
                    (_, Some(_)) => injector.probe(probes::WRITES_REORDERED),
                    (_, None) => {}
                }
            }
            report_relinks(None);
        }
        for file in self.files.values_mut() {
            file.contents.lose_power(&verdicts);
        }
        self.collect_garbage();
    }

    pub(super) fn fail_file_sync(&mut self, id: FileId, survival: &Survival) {
        let File { name, contents } = &self.files[&id];
        let verdicts = Verdicts {
            survival,
            atomic_unit: self.atomic_unit,
            ticks: contents.in_doubt().map(|(tick, _)| tick).collect(),
        };
        if let Some(injector) = &self.injector {
            for (tick, edit) in contents.in_doubt() {
                let (fate, effect) = edit.meets(verdicts.fate(tick));
                if (fate, effect) != (Fate::Lost, Effect::LostLength) {
                    injector.settled(fate, effect, || format!("{edit} of {name}"));
                }
            }
        }
        self.file(id).contents.fail_sync(&verdicts);
    }

    /// The changes that `survival` does not keep stay unsynced.
    pub(super) fn fail_directory_sync(&mut self, directory: &Name, survival: &Survival) {
        let ticks = self.names.in_doubt_within(directory);
        self.names.land(|tick| {
            let index = ticks.binary_search(&tick);
            index.is_ok_and(|index| survival.fate(index) != Fate::Lost)
        });
    }

    pub(super) fn write_back(&mut self, pick: u32) {
        let ticks = self.in_doubt();
        let Some(&tick) = ticks.get(pick as usize % ticks.len().max(1)) else {
            return;
        };
        for (_, relink) in self.names.land(|other| other == tick) {
            self.note(|| format!("{relink} reached the medium"));
        }
        for File { name, contents } in self.files.values() {
            if let Some((_, edit)) = contents.in_doubt().find(|(other, _)| *other == tick) {
                self.note(|| format!("{edit} of {name} reached the medium"));
            }
        }
        for file in self.files.values_mut() {
            file.contents.write_back(tick);
        }
    }

    pub(super) fn drop_cache(&mut self) {
        if self.files.values().any(|file| file.contents.is_stale()) {
            self.probe(probes::DROPPED_WRITE_EVICTED);
            self.note(|| "the cache forgot what a failed sync dropped".to_owned());
        }
        for file in self.files.values_mut() {
            file.contents.drop_cache();
        }
    }

    /// Every byte of every file with a name is as likely as any other.
    pub(super) fn rot(&mut self, pick: u32) {
        let length = |id| self.files[&id].contents.length();
        let total = self.names.files().map(length).fold(0, u64::saturating_add);
        let Some(mut offset) = scatter(pick).checked_rem(total) else {
            return;
        };
        let struck = self.names.files().find(|&id| {
            let rest = offset.checked_sub(length(id));
            offset = rest.unwrap_or(offset);
            rest.is_none()
        });
        if let Some(id) = struck {
            let bit = pick % 8;
            self.file(id).contents.flip(offset, 1 << bit);
            self.effect(Effect::BitRot);
            let name = &self.files[&id].name;
            self.note(|| format!("bit {bit} of byte {offset} of {name} flipped"));
        }
    }

    /// Makes `bytes`, which were meant for `offset`, appear somewhere else in the file as well.
    pub(super) fn misdirect(&mut self, id: FileId, bytes: &[u8], offset: u64, seed: u32) {
        let contents = &mut self.file(id).contents;
        let mut stray = scatter(seed) % contents.length().max(1);
        // A drive errs by whole sectors, which keeps the bytes aligned as they were.
        if seed % 2 == 1 {
            stray = stray / 512 * 512 + offset % 512;
        }
        if stray != offset && stray < contents.length() {
            contents.overlay(bytes, stray);
            self.effect(Effect::MisdirectedWrite);
            self.note(|| format!("the write also landed at {stray}"));
        }
    }

    /// Every change whose fate is open, oldest first.
    fn in_doubt(&self) -> Vec<Tick> {
        let files = self.files.values();
        let edits = files.flat_map(|file| file.contents.in_doubt().map(|(tick, _)| tick));
        let relinks = self.names.in_doubt().map(|(tick, _)| tick);
        let mut ticks: Vec<_> = edits.chain(relinks).collect();
        ticks.sort_unstable();
        ticks
    }

    pub(super) fn effect(&self, effect: Effect) {
        if let Some(injector) = &self.injector {
            injector.effect(effect);
        }
    }

    pub(super) fn probe(&self, name: &'static str) {
        if let Some(injector) = &self.injector
            && !injector.is_suspended()
        {
            injector.probe(name);
        }
    }

    fn note(&self, describe: impl FnOnce() -> String) {
        if let Some(injector) = &self.injector {
            injector.note(describe);
        }
    }
}

/// Spreads small picks over a whole file.
fn scatter(pick: u32) -> u64 {
    xxh3_64(&pick.to_le_bytes())
}
