//! Going through the crash states of one history, each distinct one once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Instant;

use treefall_disk::model::CrashState;
use treefall_record::os;

use super::candidates::Listed;
use super::{Candidate, Candidates, Crash};
use crate::report::{Reach, Shard};

/// The search gives up once it has spent this long on states that it had seen, and this much more for
/// each new one. The unit is the work of settling one unsynced change, so that results repeat.
const IDLE_WORK_MAX: usize = 2_000_000;
const IDLE_WORK_PER_STATE: usize = 2_000;
/// What any candidate costs.
const WORK_MIN: usize = 16;

/// How much one part of a search may do.
#[derive(Clone, Copy)]
pub(crate) struct SearchBudget {
    /// How many states, those of the other shards included.
    pub states: u64,
    pub deadline: Option<Instant>,
    pub shard: Shard,
    pub seed: u64,
}

impl From<u64> for SearchBudget {
    fn from(states: u64) -> Self {
        Self {
            states,
            deadline: None,
            shard: Shard::default(),
            seed: 0,
        }
    }
}

impl SearchBudget {
    pub(crate) fn is_over(&self) -> bool {
        os::is_interrupted() || self.deadline.is_some_and(|it| Instant::now() >= it)
    }

    /// Whether the state that is found at this turn, counting from 0, is this shard's.
    pub fn owns(&self, turn: u64) -> bool {
        turn % self.shard.count == self.shard.index - 1
    }
}

pub(crate) struct DistinctStates<'a> {
    candidates: Candidates<'a>,
    budget: SearchBudget,
    /// By its digest, the candidate that makes each state on the mildest disk.
    pub seen: HashMap<u128, Candidate>,
    idle_work: usize,
    has_ended: bool,
}

impl<'a> DistinctStates<'a> {
    pub fn new(candidates: Candidates<'a>, budget: SearchBudget) -> Self {
        Self {
            candidates,
            budget,
            seen: HashMap::new(),
            idle_work: 0,
            has_ended: false,
        }
    }

    /// The next state of this shard whose digest is new, with that digest.
    pub fn next(
        &mut self,
        digest: impl Fn(&Crash, &CrashState) -> u128,
    ) -> Option<(u128, Crash, CrashState)> {
        // However short the time, a search checks one state.
        while (self.seen.is_empty() || !self.budget.is_over())
            && self.idle_work < IDLE_WORK_MAX + IDLE_WORK_PER_STATE * self.seen.len()
        {
            let Some((listed, work)) = self.candidates.next() else {
                self.has_ended = true;
                break;
            };
            let turn = self.seen.len() as u64;
            match listed.map(|it| (self.seen.entry(digest(&it.crash, &it.state)), it)) {
                Some((Entry::Vacant(_), _)) if turn == self.budget.states => break,
                Some((
                    Entry::Vacant(entry),
                    Listed {
                        candidate,
                        crash,
                        state,
                    },
                )) => {
                    let digest = *entry.insert_entry(candidate).key();
                    if self.budget.owns(turn) {
                        return Some((digest, crash, state));
                    }
                }
                Some((Entry::Occupied(mut entry), it)) if it.candidate.disk < entry.get().disk => {
                    entry.insert(it.candidate);
                }
                _ => self.idle_work += WORK_MIN + work,
            }
        }
        None
    }

    pub fn reach(&self) -> Reach {
        match (self.has_ended, self.candidates.is_past_single_losses()) {
            _ if os::is_interrupted() => Reach::Sample,
            (true, _) => Reach::Everything,
            (false, true) => Reach::SingleLosses,
            (false, false) => Reach::Sample,
        }
    }
}
