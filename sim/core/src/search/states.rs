//! Going through the crash states of one history, each distinct one once.

use std::collections::HashSet;
use std::time::Instant;

use treefall_disk::model::CrashState;
use treefall_record::os;

use super::{Candidates, Crash, Turn};
use crate::report::Shard;

/// With no time to keep to, a search ends once it has done this much work without meeting a state to check:
/// a minute or two. It ends far sooner if all that is left is to draw states by chance.
const IDLE_WORK_MAX: u64 = 400_000_000;
const IDLE_DRAWING_MAX: u64 = 1_000_000;

/// How much one part of a search may do.
#[derive(Clone, Copy)]
pub(crate) struct SearchBudget {
    /// How many checks, those of the other shards included.
    pub checks: u64,
    pub deadline: Option<Instant>,
    pub shard: Shard,
    pub seed: u64,
}

impl SearchBudget {
    pub(crate) fn is_over(&self) -> bool {
        os::is_interrupted() || self.deadline.is_some_and(|it| Instant::now() >= it)
    }

    /// One of so many equal parts of its checks, and of the time that is left.
    pub fn share(self, parts: u32) -> Self {
        let now = Instant::now();
        Self {
            checks: self.checks / u64::from(parts),
            deadline: self
                .deadline
                .map(|it| now + it.saturating_duration_since(now) / parts),
            ..self
        }
    }

    /// Whether what has this number is this shard's.
    pub fn owns(&self, number: u64) -> bool {
        number % self.shard.count == self.shard.index - 1
    }
}

impl Candidates<'_> {
    /// Whether to give up, if the last state to check came when its work was `work`.
    pub fn has_idled_since(&self, work: u64) -> bool {
        self.work - work
            > if self.is_drawing() {
                IDLE_DRAWING_MAX
            } else {
                IDLE_WORK_MAX
            }
    }
}

/// For a judge of which it is not known what it reads.
pub(crate) struct DistinctStates<'a> {
    pub candidates: Candidates<'a>,
    count_max: u64,
    seen: HashSet<u128>,
}

impl<'a> DistinctStates<'a> {
    pub fn new(candidates: Candidates<'a>, count_max: u64) -> Self {
        Self {
            candidates,
            count_max,
            seen: HashSet::new(),
        }
    }

    /// The next state whose digest is new.
    pub fn next(
        &mut self,
        digest: impl Fn(&Crash, &CrashState) -> u128,
    ) -> Option<(Crash, CrashState)> {
        let work = self.candidates.work;
        while (self.seen.len() as u64) < self.count_max
            && !self.candidates.has_idled_since(work)
            && !os::is_interrupted()
        {
            match self.candidates.next() {
                Turn::State(listed) => {
                    self.candidates.judged(listed.ticket, &listed.state, None);
                    if self.seen.insert(digest(&listed.crash, &listed.state)) {
                        return Some((listed.crash, listed.state));
                    }
                }
                Turn::Empty => {}
                Turn::Wait | Turn::End => break,
            }
        }
        None
    }
}
