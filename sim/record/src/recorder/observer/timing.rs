//! Lets a program's other threads and processes run while one of them waits: in a sync or a request, which
//! take time on a real disk or network, and at the calls that a schedule delays.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use treefall_disk::fault::Call;
use treefall_disk::model::FileId;

use super::intent::Intent;
use crate::recorder::StackId;
use crate::recorder::sys::Tid;
use crate::recorder::tracer::{Pause, Tracees};

/// The first so many syncs of each place take the whole time, and after those one in so many. The others end
/// as soon as no other thread is busy.
const SLOW_SYNCS_AT_FIRST: u64 = 64;
const SLOW_SYNC_INTERVAL: u64 = 16;
const SYNC_TIME: Duration = Duration::from_millis(3);
const SYNC_TIME_MAX: Duration = Duration::from_millis(30);
/// A task's first call is delayed until the others have had time to start and to get as far as they can.
const FIRST_DELAY_MAX: Duration = Duration::from_secs(1);
const PATIENT_ROUNDS_MAX: u32 = 4;
const DELAY_MAX: Duration = Duration::from_millis(20);
/// With no schedule, new tasks wait this long in all for their parents to start the others.
const PARENT_DELAYS_MAX: Duration = Duration::from_secs(1);
/// Of the tasks of a large program, only so many have such a first delay.
const FIRST_DELAYS_MAX: usize = 8;
/// A change to a bucket is held open as a sync is, for at least this long.
const REQUEST_TIME: Duration = Duration::from_millis(1);
/// So many requests of one schedule may wait as long as a first call does.
const LONG_REQUEST_DELAYS_MAX: usize = 8;

/// The delays of one recording.
#[derive(Clone, Copy, Default, Hash)]
pub struct Schedule {
    pub seed: u64,
    /// The schedule with the number 0 only lets a task's parent catch up with it.
    pub number: u32,
}

#[derive(Default)]
pub(super) struct Timing {
    schedule: Schedule,
    draws: u64,
    sync_counts: HashMap<StackId, u64>,
    request_counts: HashMap<Call, u64>,
    request_delay_count: usize,
    /// The tasks that have had their chance of a first delay.
    started: HashSet<Tid>,
    /// The tasks whose present call has been delayed.
    delayed: HashSet<Tid>,
    /// Since when each task has waited for its parent, and how long the earlier ones did in all.
    awaiting_parent: HashMap<Tid, Instant>,
    parent_delays: Duration,
    /// For each file, the first task that used it, or `None` once another has.
    users: HashMap<FileId, Option<Tid>>,
    call_counts: HashMap<(std::mem::Discriminant<Intent>, Option<FileId>), u64>,
}

fn can_others_run(tid: Tid, tracees: &Tracees) -> bool {
    tracees.has_unborn()
        || tracees
            .alive()
            .into_iter()
            .any(|other| other != tid && !other.waits_for_child())
}

/// The traced processes from which `tid` descends, its parent first.
fn ancestors(tid: Tid, tracees: &Tracees) -> impl Iterator<Item = Tid> {
    let alive = tracees.alive();
    std::iter::successors(tid.parent(), |it| it.parent()).take_while(move |it| alive.contains(it))
}

impl Timing {
    pub(super) fn new(schedule: Schedule) -> Self {
        Self {
            schedule,
            ..Self::default()
        }
    }

    fn draw(&mut self, below: u64) -> u64 {
        let mut hash = DefaultHasher::new();
        self.draws += 1;
        (self.schedule, self.draws).hash(&mut hash);
        hash.finish() % below
    }

    /// How long a sync stays open. `None` if nothing else can happen meanwhile.
    pub(super) fn of_sync(&mut self, tid: Tid, stack: StackId, tracees: &Tracees) -> Option<Pause> {
        can_others_run(tid, tracees).then_some(())?;
        let count = self.sync_counts.entry(stack).or_default();
        *count += 1;
        let (least, most) =
            match *count <= SLOW_SYNCS_AT_FIRST || count.is_multiple_of(SLOW_SYNC_INTERVAL) {
                true => (
                    SYNC_TIME + Duration::from_micros(self.draw(2000)),
                    SYNC_TIME_MAX,
                ),
                false => (Duration::ZERO, SYNC_TIME),
            };
        Some(Pause {
            least,
            most,
            is_sync: true,
        })
    }

    /// How long a request waits for its reply. One that `awaits_conflict` gives another time to overlap it.
    pub(super) fn of_request(&mut self, call: Call, awaits_conflict: bool) -> Pause {
        let count = self.request_counts.entry(call).or_default();
        *count += 1;
        let (count, number) = (*count, self.schedule.number);
        // In turn: all clients keep in step from change to change; then twice, now and then one waits for the others to finish.
        let keeps_step = number % 3 == 1 && call.changes_bucket() || awaits_conflict;
        let is_delayed =
            !keeps_step && number % 3 != 1 && number > 0 && self.draw(1 + count.isqrt()) == 0;
        let is_long =
            (keeps_step || is_delayed) && self.request_delay_count < LONG_REQUEST_DELAYS_MAX;
        self.request_delay_count += usize::from(is_long);
        let most = match call.changes_bucket() {
            // No later round makes up for a conflict that a busy machine has spoilt.
            _ if is_long && awaits_conflict => FIRST_DELAY_MAX * PATIENT_ROUNDS_MAX,
            _ if is_long => self.first_delay(),
            true if count <= SLOW_SYNCS_AT_FIRST || count.is_multiple_of(SLOW_SYNC_INTERVAL) => {
                SYNC_TIME_MAX
            }
            _ if is_delayed => DELAY_MAX,
            _ => Duration::ZERO,
        };
        let least =
            REQUEST_TIME + Duration::from_micros(self.draw(1 + 2000 * u64::from(number > 0)));
        Pause {
            least: least.min(most),
            most,
            is_sync: !is_delayed,
        }
    }

    /// Each round of three schedules waits longer, in case a busy machine has spoilt the one before.
    fn first_delay(&self) -> Duration {
        FIRST_DELAY_MAX * (1 + self.schedule.number / 3).min(PATIENT_ROUNDS_MAX)
    }

    /// The delay ahead of a task's first call in a run that is not known to be concurrent. On a busy machine a
    /// task can do all of its work before its parent has started the next, and no other schedule would be tried.
    fn delay_for_parent(&mut self, tid: Tid, tracees: &Tracees) -> Option<Pause> {
        if let Some(began) = self.awaiting_parent.remove(&tid) {
            self.parent_delays += began.elapsed();
        }
        let most = PARENT_DELAYS_MAX.checked_sub(self.parent_delays)?;
        self.started.insert(tid).then_some(())?;
        let mut parents = tid.process().into_iter().chain(ancestors(tid, tracees));
        (tracees.has_unborn() || parents.any(|it| it != tid && it.is_busy())).then_some(())?;
        self.awaiting_parent.insert(tid, Instant::now());
        Some(Pause {
            least: Duration::ZERO,
            most,
            is_sync: false,
        })
    }

    /// The delay ahead of a call, if it has one and has not had it yet.
    pub(super) fn delay(
        &mut self,
        tid: Tid,
        intent: &Intent,
        (tasks, tracees): (&Tasks, &Tracees),
    ) -> Option<Pause> {
        if self.schedule.number == 0 {
            return (!tasks.are_concurrent).then(|| self.delay_for_parent(tid, tracees))?;
        }
        if self.delayed.remove(&tid) {
            return None;
        }
        let (file, is_lock) = (intent.file(), matches!(intent, Intent::Lock));
        let user = file.map(|file| self.users.entry(file).or_insert(Some(tid)));
        let is_shared = user.is_none_or(|user| {
            user.take_if(|it| *it != tid);
            user.is_none()
        });
        // In turn: all get as far as their first lock; each runs alone; all get as far as their first change.
        let begins = match self.schedule.number % 3 {
            1 => is_lock,
            2 => true,
            _ => intent.is_change(),
        };
        let is_first = begins && self.started.len() < FIRST_DELAYS_MAX && self.started.insert(tid);
        let count = self
            .call_counts
            .entry((std::mem::discriminant(intent), file))
            .or_default();
        *count += u64::from(is_shared);
        // The more often a call has come, the less likely is a delay.
        let odds = 2 + *count;
        let most = match is_first {
            true => self.first_delay(),
            false => (is_shared && self.draw(odds) == 0).then_some(DELAY_MAX)?,
        };
        can_others_run(tid, tracees).then_some(())?;
        self.delayed.insert(tid);
        Some(Pause {
            least: Duration::from_micros(self.draw(3000)),
            most,
            is_sync: false,
        })
    }
}

/// Numbers the threads and processes that use the folder, and tells whether any two can do so at once.
#[derive(Default)]
pub(super) struct Tasks {
    numbers: HashMap<Tid, u32>,
    last: Option<Tid>,
    /// The tasks that were alive when another made a call, and from which that one does not descend.
    bystanders: HashSet<Tid>,
    pub are_concurrent: bool,
}

impl Tasks {
    /// Returns the number of `tid`, which is making a call on the folder.
    pub(super) fn note(&mut self, tid: Tid, tracees: &Tracees) -> u32 {
        if self.last.replace(tid) != Some(tid) && !self.are_concurrent {
            // A shell waits for the command that it has started. If it does not, a call of its own shows that.
            let alive = tracees.alive();
            let parents = Vec::from_iter(ancestors(tid, tracees));
            let is_bystander = |other: &&Tid| {
                **other != tid && other.process().is_some_and(|it| !parents.contains(&it))
            };
            let others = Vec::from_iter(alive.iter().filter(is_bystander));
            self.are_concurrent = (parents.iter().chain([&tid]))
                .any(|it| self.bystanders.contains(it))
                || others.iter().any(|it| self.numbers.contains_key(it));
            self.bystanders.extend(others);
        }
        let next = self.numbers.len() as u32 + 1;
        *self.numbers.entry(tid).or_insert(next)
    }
}
