//! Going through the crash states of one recording, each distinct one once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Instant;

use treefall_disk::Error;
use treefall_record::os;

use super::checker::{Checker, Verdict};
use crate::report::{Reach, Shard};
use crate::search::{Candidate, Candidates, History};

/// The search gives up once it has spent this long on states that it had seen, and this much more for
/// each new one. The unit is the work of settling one unsynced change, so that results repeat.
const IDLE_WORK_MAX: usize = 2_000_000;
const IDLE_WORK_PER_STATE: usize = 2_000;
/// What any candidate costs.
const WORK_MIN: usize = 16;

/// How much one part of a search may do.
#[derive(Clone, Copy)]
pub(super) struct SearchBudget {
    /// How many states, those of the other shards included.
    pub states: u64,
    pub deadline: Option<Instant>,
    pub shard: Shard,
    pub seed: u64,
}

impl SearchBudget {
    pub(super) fn is_over(&self) -> bool {
        os::is_interrupted() || self.deadline.is_some_and(|it| Instant::now() >= it)
    }

    /// Whether the state that is found at this turn, counting from 0, is this shard's.
    pub(super) fn owns(&self, turn: u64) -> bool {
        turn % self.shard.count == self.shard.index - 1
    }
}

pub(super) struct Explored {
    /// Each state that was checked, by the candidate that makes it on the mildest disk.
    pub checked: Vec<(Candidate, u128, Verdict)>,
    pub reach: Reach,
}

/// `tick` is called for each state that has been checked.
pub(super) fn explore(
    history: &History,
    checker: &Checker,
    allowance: SearchBudget,
    tick: &(dyn Fn() + Sync),
) -> Result<Explored, Error> {
    let mut candidates = Candidates::new(history, allowance.seed);
    let mut seen: HashMap<u128, Candidate> = HashMap::new();
    let (mut idle_work, mut has_ended) = (0, false);
    let states = std::iter::from_fn(|| {
        // However short the time, a search checks one state.
        while (seen.is_empty() || !allowance.is_over())
            && idle_work < IDLE_WORK_MAX + IDLE_WORK_PER_STATE * seen.len()
        {
            let Some((state, work)) = candidates.next() else {
                has_ended = true;
                break;
            };
            let turn = seen.len() as u64;
            match state.map(|(candidate, crashed)| {
                (seen.entry(checker.digest(&crashed)), candidate, crashed)
            }) {
                Some((Entry::Vacant(_), ..)) if turn == allowance.states => break,
                Some((Entry::Vacant(entry), candidate, crashed)) => {
                    let digest = *entry.insert_entry(candidate).key();
                    if allowance.owns(turn) {
                        return Some((digest, crashed));
                    }
                }
                Some((Entry::Occupied(mut entry), candidate, _))
                    if candidate.disk < entry.get().disk =>
                {
                    entry.insert(candidate);
                }
                _ => idle_work += WORK_MIN + work,
            }
        }
        None
    });
    let verdicts = checker.on_every_core(states, |worker, (digest, crashed)| {
        Ok((digest, checker.check(worker, &crashed).inspect(|_| tick())?))
    })?;
    let judged = verdicts
        .into_iter()
        .filter(|(_, it)| !matches!(it, Verdict::Interrupted));
    Ok(Explored {
        checked: judged
            .map(|(digest, verdict)| (seen[&digest], digest, verdict))
            .collect(),
        reach: match (has_ended, candidates.is_past_single_losses()) {
            _ if os::is_interrupted() => Reach::Sample,
            (true, _) => Reach::Everything,
            (false, true) => Reach::SingleLosses,
            (false, false) => Reach::Sample,
        },
    })
}
