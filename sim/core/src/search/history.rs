//! A recording, played into the disk model: what a crash at any point of it can leave.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use treefall_disk::model::{
    CrashState, DiskState, Loss, Name, OnConflict, RunOutput, Slot, Surviving, Tick, Tree,
    UnsyncedChanges,
};
use treefall_disk::{DiskKind, Event, Verb};
use treefall_record::recorder::{Ending, Recording, StackId};
use treefall_record::shell::status_of;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The disk is saved at no more points than this, and no nearer each other than this many operations.
const CHECKPOINTS_MAX: usize = 1024;
const CHECKPOINT_DISTANCE_MIN: usize = 8;

/// When a crash comes: after this many calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Point(pub usize);

pub struct History {
    pub recording: Recording,
    pub disk: DiskKind,
    pub atomic_unit: u64,
    /// For each operation, what it has in common with those that do the same to a file of the same kind.
    pub call_patterns: Vec<u64>,
    fixed: Arc<Tree>,
    /// For each disk, its state after so many operations.
    checkpoints: BTreeMap<(DiskKind, usize), DiskState>,
    /// At the end of the recording.
    said: RunOutput,
    /// It is of a check, so that what was said stays as it is.
    is_of_check: bool,
}

/// The disk as a crash finds it.
pub struct Moment<'a> {
    history: &'a History,
    point: Point,
    state: DiskState,
    pub unsynced: UnsyncedChanges,
}

impl History {
    /// A recording of a check comes with what the run had `said`.
    pub fn new(
        start: &Tree,
        recording: Recording,
        disk: DiskKind,
        atomic_unit: u64,
        said: Option<RunOutput>,
    ) -> Self {
        let (fixed, varying) = split(start, &recording);
        let (operations, mut checkpoints) = (&recording.operations, BTreeMap::new());
        for disk in disk.and_milder() {
            let (mut state, mut due) = (DiskState::holding(&varying, disk, atomic_unit), 0);
            for (done, operation) in operations.iter().enumerate() {
                if done == due {
                    let distance = (operations.len() / CHECKPOINTS_MAX).max(state.size() / 2);
                    due += distance.max(CHECKPOINT_DISTANCE_MIN);
                    checkpoints.insert((disk, done), state.clone());
                }
                state.apply(operation);
            }
        }
        let status = match recording.ending {
            Ending::Exited(status) => Some(status_of(status)),
            Ending::TimedOut | Ending::Interrupted => None,
        };
        Self {
            disk,
            atomic_unit,
            call_patterns: recording.events.iter().map(call_pattern).collect(),
            fixed: Arc::new(fixed),
            checkpoints,
            is_of_check: said.is_some(),
            said: said.unwrap_or_else(|| RunOutput::new(&recording.output, status)),
            recording,
        }
    }

    /// After the program has ended.
    pub fn end(&self) -> Point {
        Point(self.recording.calls.len())
    }

    pub fn operations_by(&self, Point(calls): Point) -> usize {
        calls
            .checked_sub(1)
            .map_or(0, |last| self.recording.calls[last].operations)
    }

    /// The first point at which the operation of `tick` has been made.
    pub fn point_after(&self, Tick(tick): Tick) -> Point {
        Point(
            1 + self
                .recording
                .calls
                .partition_point(|call| call.operations < tick),
        )
    }

    pub fn event(&self, Tick(tick): Tick) -> &Event {
        &self.recording.events[tick - 1]
    }

    pub fn call_pattern(&self, Tick(tick): Tick) -> u64 {
        self.call_patterns[tick - 1]
    }

    /// Where in the program the operation of `tick` was made.
    pub fn place(&self, tick: Tick) -> (StackId, u64) {
        (
            self.recording.calls[self.point_after(tick).0 - 1].stack,
            self.call_pattern(tick),
        )
    }

    pub fn moment(&self, point: Point, disk: DiskKind) -> Moment<'_> {
        let until = self.operations_by(point);
        let nearest = self.checkpoints.range(..=(disk, until)).next_back();
        let ((_, done), state) = nearest.expect("each disk is saved before the first operation");
        let mut state = state.clone();
        self.recording.operations[*done..until]
            .iter()
            .for_each(|it| state.apply(it));
        Moment {
            history: self,
            point,
            unsynced: state.unsynced_changes(),
            state,
        }
    }

    /// With nothing lost.
    pub fn killed(&self, point: Point) -> CrashState {
        self.moment(point, DiskKind::Kill).crashed()
    }
}

impl Moment<'_> {
    /// The state nearest to `wanted`, and what has been lost for it.
    pub fn crash(mut self, wanted: &Loss, bias: OnConflict) -> (CrashState, Loss) {
        let mut loss = self.unsynced.nearest_allowed(wanted, bias);
        loss.0.retain(|(_, surviving)| *surviving != Surviving::All);
        if !loss.0.is_empty() {
            self.state.apply_loss(&loss);
        }
        (self.crashed(), loss)
    }

    /// With the cache gone, so that what a failed sync dropped is gone too.
    pub fn forgetful(mut self) -> CrashState {
        self.state.drop_cache();
        self.crashed()
    }

    fn crashed(&self) -> CrashState {
        let History {
            recording,
            said,
            is_of_check,
            ..
        } = self.history;
        let mut said = said.clone();
        if !is_of_check && self.point != self.history.end() {
            let last = self.point.0.checked_sub(1);
            (said.printed, said.status) =
                (last.map_or(0, |last| recording.calls[last].printed), None);
        }
        CrashState {
            fixed: Arc::clone(&self.history.fixed),
            varying: self.state.tree(),
            said,
        }
    }
}

/// Into what no crash of `recording` can affect, and the rest.
fn split(start: &Tree, recording: &Recording) -> (Tree, Tree) {
    let (mut files, mut slots) = (start.linked(), BTreeSet::new());
    files.extend(recording.events.iter().filter_map(|event| event.file));
    for operation in &recording.operations {
        slots.extend(operation.slots());
    }
    files.extend(slots.iter().map(|slot| slot.directory));
    let mut varying = BTreeSet::from([Name::default()]);
    for (name, node) in start.0.iter().filter(|(name, _)| !name.is_root()) {
        let is_moved = slots.contains(&Slot::new(start.0[&name.parent()].entry.id, name.last()));
        if is_moved {
            varying.extend(start.below(name).map(|(name, _)| name.clone()));
        }
        let mut name = name.clone();
        if is_moved || files.contains(&node.entry.id) {
            while varying.insert(name.clone()) {
                name = name.parent();
            }
        }
    }
    let (varying, fixed) = start
        .0
        .clone()
        .into_iter()
        .partition(|(name, _)| varying.contains(name));
    (Tree(fixed), Tree(varying))
}

/// The same for calls that differ only in the counters, hashes and random letters in their paths.
pub fn call_pattern(event: &Event) -> u64 {
    let class = match event.call {
        Verb::Print | Verb::Exit => return 0,
        Verb::Write | Verb::Truncate => Verb::Write,
        call => call,
    };
    let varies = |word: &str| {
        let has = |test: fn(&u8) -> bool| word.bytes().skip(1).any(|byte| test(&byte));
        word.bytes().any(|byte| byte.is_ascii_digit())
            || word.len() > 1 && word.bytes().all(|byte| byte.is_ascii_hexdigit())
            || word.len() >= 6 && has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase)
    };
    let words = event
        .to
        .as_ref()
        .unwrap_or(&event.path)
        .split(|c: char| !c.is_alphanumeric());
    words.fold(class as u64 + 1, |hash, word| {
        xxh3_64_with_seed(if varies(word) { b"*" } else { word.as_bytes() }, hash)
    })
}
