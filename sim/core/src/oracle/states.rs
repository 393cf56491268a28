//! What an engine should hold now, and what it may hold after a recovery.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;

use super::{Check, Violation};
use crate::Bytes;

/// Each recovery may go back one commit, so this many in a row can be judged.
const HISTORY_MAX: usize = 16;

/// The whole state of an engine, in its plainest form.
pub trait Model: Clone + Default + PartialEq + 'static {
    /// How many keys there are.
    fn key_count(&self) -> usize;

    /// How `found` differs from this, the expected state. Empty if it does not.
    fn differences(&self, found: &Self) -> Vec<String>;
}

impl<V: Clone + PartialEq + Display + 'static> Model for BTreeMap<Bytes, V> {
    fn key_count(&self) -> usize {
        self.len()
    }

    fn differences(&self, found: &Self) -> Vec<String> {
        let wrong = self
            .iter()
            .filter_map(|(key, expected)| match found.get(key) {
                None => Some(format!(
                    "key {key} is lost (expected {expected}, found nothing)"
                )),
                Some(found) if found != expected => Some(format!(
                    "key {key} is wrong (expected {expected}, found {found})"
                )),
                Some(_) => None,
            });
        let extra = found.iter().filter(|(key, _)| !self.contains_key(*key));
        let extra = extra
            .map(|(key, found)| format!("key {key} is extra (expected nothing, found {found})"));
        wrong.chain(extra).collect()
    }
}

/// The first few of `differences`, as a sentence.
pub fn summarised(mut differences: Vec<String>) -> String {
    const SHOWN: usize = 3;
    let more = differences.len().saturating_sub(SHOWN);
    differences.truncate(SHOWN);
    if more > 0 {
        differences.push(format!("and {more} more"));
    }
    differences.join("; ")
}

/// Whether a recovery may go back one commit, because the medium is damaged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rollback {
    #[default]
    Never,
    IfReported,
    /// An earlier attempt at this recovery met the damage, and died before it could report it.
    EvenUnreported,
}

/// How a recovery's state relates to the commits before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovered {
    Acknowledged,
    /// The acknowledged commit, although later ones were attempted.
    AttemptVanished,
    AttemptSurvived,
    RolledBack,
}

#[derive(Clone, Default)]
pub struct Oracle<M> {
    /// What reads should see.
    pub live: M,
    durable: M,
    /// The later commits that may have become durable, oldest first.
    attempted: Vec<M>,
    /// The commits that changed anything, oldest first. Each is given by the state before it, and
    /// then by the states on its way if it was made in parts.
    history: VecDeque<Vec<M>>,
    /// A commit is a run of log records. Rot in one looks like a tear there, and keeps those before.
    pub commits_in_parts: bool,
    /// One of the attempted parts was accepted, so the next commit has something to write.
    has_accepted_part: bool,
    acknowledging: bool,
    recovery_is_durable: bool,
    rollback: Rollback,
    last_recovery: Option<Recovered>,
}

/// What the runner needs of an [`Oracle`], whatever its model.
pub trait AnyOracle {
    fn key_count(&self) -> usize;

    /// Sets what the next recovery may do, and whether the state that it shows is durable by then.
    fn expect_recovery(&mut self, rollback: Rollback, is_durable: bool);

    fn take_recovery(&mut self) -> Option<Recovered>;

    /// `alive` is whether the process has outlived the operation.
    fn end_operation(&mut self, alive: bool);

    fn save(&self) -> Box<dyn Any>;

    /// Goes back to the saved oracle `before`, and also allows each state that `after` does.
    fn rewind(&mut self, before: &dyn Any, after: &dyn Any);
}

impl<M: Model> AnyOracle for Oracle<M> {
    fn key_count(&self) -> usize {
        self.live.key_count()
    }

    fn expect_recovery(&mut self, rollback: Rollback, is_durable: bool) {
        (self.rollback, self.recovery_is_durable) = (rollback, is_durable);
    }

    fn take_recovery(&mut self) -> Option<Recovered> {
        self.last_recovery.take()
    }

    fn end_operation(&mut self, alive: bool) {
        if std::mem::take(&mut self.acknowledging)
            && alive
            && let Some(state) = self.attempted.pop()
        {
            // Refused writes alone make no commit, and the one before them is still the newest.
            if !self.has_accepted_part && state == self.durable {
                self.attempted.clear();
            }
            self.advance(state);
        }
    }

    fn save(&self) -> Box<dyn Any> {
        Box::new(self.clone())
    }

    fn rewind(&mut self, before: &dyn Any, after: &dyn Any) {
        let [before, after] =
            [before, after].map(|it| it.downcast_ref::<Self>().expect("it was saved here"));
        *self = before.clone();
        for state in after.candidates() {
            if self.candidates().all(|known| known != state) {
                self.attempt(state.clone());
            }
        }
    }
}

impl<M: Model> Oracle<M> {
    /// The last commit that is known to be durable.
    pub fn durable(&self) -> &M {
        match self.attempted.last() {
            Some(acknowledged) if self.acknowledging => acknowledged,
            _ => &self.durable,
        }
    }

    /// Every state that a recovery may show, oldest first.
    pub(crate) fn candidates(&self) -> impl DoubleEndedIterator<Item = &M> {
        std::iter::once(&self.durable).chain(&self.attempted)
    }

    /// From here on `state` may be what a recovery shows.
    pub fn attempt(&mut self, state: M) {
        if self.commits_in_parts && !self.has_accepted_part {
            self.has_accepted_part = self.live != self.durable;
        }
        if self.attempted.last() != Some(&state) {
            self.attempted.push(state);
        }
    }

    /// The engine has called the last attempt durable. That counts if the process outlives the step.
    pub fn acknowledge(&mut self) {
        self.acknowledging = true;
    }

    /// The engine has gone back to the live state, and called that durable. The attempts that it has
    /// rolled back may still have reached the disk.
    pub(crate) fn acknowledge_despite_rollback(&mut self) {
        let at = self.candidates().position(|state| *state == self.live);
        if let Some(at @ 1..) = at {
            let rolled_back = self.attempted.split_off(at);
            self.advance(self.live.clone());
            self.attempted = rolled_back;
        }
    }

    /// The engine has called a state durable, and it is one of `states` or came before one.
    pub fn acknowledge_one_of(&mut self, mut states: Vec<M>) {
        if let Some(state) = states.pop() {
            self.advance(state);
            self.attempted = states;
        }
    }

    /// Judges what a recovery shows. `discarded` is whether it reported dropping a commit.
    pub fn recovered(&mut self, found: M, discarded: bool) -> Result<(), Violation> {
        let may_roll_back = match self.rollback {
            Rollback::Never => false,
            Rollback::IfReported => discarded,
            Rollback::EvenUnreported => true,
        };
        let recovered = if found == self.durable {
            match self.attempted.iter().any(|state| *state != found) {
                true => Recovered::AttemptVanished,
                false => Recovered::Acknowledged,
            }
        } else if self.attempted.contains(&found) {
            Recovered::AttemptSurvived
        } else if may_roll_back && self.roll_back_to(&found) {
            self.durable = found.clone();
            Recovered::RolledBack
        } else {
            return Err(self.reject(&found));
        };
        self.last_recovery = Some(recovered);
        if self.recovery_is_durable {
            self.advance(found.clone());
        }
        self.live = found;
        Ok(())
    }

    /// `durability`: the store holds what was just acknowledged, or else a state that may be shown.
    pub fn judge_stored(&self, stored: &M, has_committed: bool) -> Result<(), Violation> {
        let may_be_shown = || self.candidates().any(|state| state == stored);
        if stored == self.durable() || (!has_committed && may_be_shown()) {
            return Ok(());
        }
        let differences = summarised(self.durable().differences(stored));
        let message = format!("the store does not hold what was committed: {differences}");
        Err(Check::Durability.fails("stored a wrong state", message))
    }

    fn advance(&mut self, state: M) {
        self.has_accepted_part = false;
        let mut passed = std::mem::take(&mut self.attempted);
        passed.retain(|part| self.commits_in_parts && *part != state);
        if state != self.durable || !passed.is_empty() {
            if self.history.len() == HISTORY_MAX {
                self.history.pop_front();
            }
            passed.insert(0, std::mem::replace(&mut self.durable, state));
            self.history.push_back(passed);
        }
    }

    /// Takes back the newest commit, or its later parts, if that gives `found`.
    fn roll_back_to(&mut self, found: &M) -> bool {
        let Some(newest) = self.history.back_mut() else {
            return false;
        };
        match newest.iter().position(|state| state == found) {
            None => return false,
            Some(0) => drop(self.history.pop_back()),
            Some(kept) => newest.truncate(kept),
        }
        true
    }

    fn reject(&self, found: &M) -> Violation {
        let alternatives = match self.attempted.len() {
            0 => String::new(),
            1 => ", nor the one attempted since".to_owned(),
            count => format!(", nor any of the {count} attempted since"),
        };
        let message = format!(
            "recovery shows a state that is not the last durable commit{alternatives}: {}",
            summarised(self.durable.differences(found))
        );
        Check::Durability.fails("recovered a wrong state", message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Map = BTreeMap<Bytes, u8>;

    fn state(version: u8) -> Map {
        Map::from([("key".into(), version)])
    }

    /// Has committed 1, 2 and 3, and has attempted 4.
    fn oracle(recovery_is_durable: bool) -> Oracle<Map> {
        let mut oracle = Oracle {
            recovery_is_durable,
            ..Oracle::default()
        };
        for version in 1..=4 {
            oracle.attempt(state(version));
            oracle.acknowledge();
            oracle.end_operation(version < 4);
        }
        oracle
    }

    fn allowed(rollback: Rollback, discarded: bool) -> Vec<u8> {
        let allows = |&version: &u8| {
            let mut oracle = Oracle {
                rollback,
                ..oracle(true)
            };
            oracle.recovered(state(version), discarded).is_ok()
        };
        (0..=5).filter(allows).collect()
    }

    #[test]
    fn a_recovery_shows_the_last_durable_commit_or_a_later_attempt() {
        assert_eq!(allowed(Rollback::Never, true), [3, 4]);
    }

    #[test]
    fn damage_excuses_going_back_one_commit_if_that_is_reported() {
        assert_eq!(allowed(Rollback::IfReported, true), [2, 3, 4]);
        assert_eq!(allowed(Rollback::IfReported, false), [3, 4]);
    }

    #[test]
    fn a_commit_that_changes_nothing_is_the_newest_only_if_a_part_was_accepted() {
        for (is_accepted, expected) in [(false, [2, 3]), (true, [3, 4])] {
            let allows = |&version: &u8| {
                let mut oracle = Oracle {
                    rollback: Rollback::IfReported,
                    commits_in_parts: true,
                    live: state(if is_accepted { 4 } else { 3 }),
                    ..oracle(true)
                };
                oracle.attempt(state(3));
                oracle.acknowledge();
                oracle.end_operation(true);
                oracle.recovered(state(version), true).is_ok()
            };
            assert_eq!(Vec::from_iter((0..=5).filter(allows)), expected);
        }
    }

    #[test]
    fn what_a_recovery_has_shown_binds_only_an_engine_that_promises_so() {
        for promised in [true, false] {
            let mut oracle = oracle(promised);
            oracle.recovered(state(4), false).unwrap();
            let second = oracle
                .recovered(state(3), false)
                .map_err(|violation| violation.check);
            assert_eq!(second.err(), promised.then_some(Check::Durability));
        }
    }
}
