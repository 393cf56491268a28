//! The check `full-disk`: the steps that close a run whose Plan leaves the disk with a capacity.
//!
//! The engine fills the disk, and something else takes the last byte. With no help it must then
//! open, delete every key, commit, compact, and take some of the same writes again.

use super::runner::{Origin, Runner};
use super::{Failure, probes};
use crate::{Action, Bytes, Check, LifeOp, Limits, MapOp, Violation};

/// The disk gets more room until this many writes fit, so that it is the engine that has filled it.
const ACCEPTED_MIN: usize = 8;
/// An engine that takes this many writes and is not full yet is left in peace.
const PUTS_MAX: usize = 250;
const VALUE_BYTES_MIN: usize = 32;
const VALUE_BYTES_MAX: usize = 64 << 10;
/// The first round of deletes tries to commit after this many.
const DELETES_PER_COMMIT: usize = 4;

/// What an engine must manage on a full disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    Open,
    Delete,
    Compact,
    WriteAgain,
}

impl Goal {
    pub(super) fn missed(self, error: &str) -> Violation {
        let (cause, goal) = match self {
            Self::Open => ("cannot open", "open on a full disk"),
            Self::Delete => ("cannot delete", "delete its keys on a full disk"),
            Self::Compact => ("cannot compact", "compact once its keys were deleted"),
            Self::WriteAgain => ("cannot write", "write again once its keys were deleted"),
        };
        let message = format!("expected the engine to {goal}; found: {error}");
        Check::FullDisk.fails(cause, message)
    }
}

impl Runner<'_> {
    pub(super) fn escape_full_disk(&mut self) -> Result<(), Failure> {
        self.tries(LifeOp::Reopen {})?;
        if let Some(accepted) = self.fill()? {
            self.injector.probe(probes::DISK_FILLED);
            self.outcome.tally.ran(Check::FullDisk, ());
            self.tries(LifeOp::LimitDisk { free: 0 })?;
            self.tries(LifeOp::Reopen {})?;
            self.empty()?;
            for action in self.session.compacting() {
                self.must(Goal::Compact, action)?;
            }
            for put in &accepted[..accepted.len() / 2] {
                self.must(Goal::WriteAgain, put.clone())?;
                self.must(Goal::WriteAgain, MapOp::Commit {})?;
            }
        }
        self.tries(LifeOp::UnlimitDisk {}).map(drop)
    }

    /// Commits ever larger values until one is refused, and then ever smaller ones. Returns the
    /// puts that were accepted, unless the disk never filled.
    fn fill(&mut self) -> Result<Option<Vec<MapOp>>, Failure> {
        let (mut accepted, mut value_bytes) = (Vec::new(), VALUE_BYTES_MIN);
        let (mut is_nearly_full, mut more_room) = (false, 512u32);
        for number in 0..PUTS_MAX {
            let (key, value) = filler(number, value_bytes, &self.profile.limits);
            let put = MapOp::Put {
                key: key.clone(),
                value,
            };
            if self.tries(put.clone())? && self.tries(MapOp::Commit {})? {
                accepted.push(put);
                if !is_nearly_full && accepted.len().is_multiple_of(ACCEPTED_MIN) {
                    value_bytes = VALUE_BYTES_MAX.min(2 * value_bytes);
                }
                continue;
            }
            self.tries(MapOp::Delete { key })?;
            if accepted.len() < ACCEPTED_MIN {
                more_room = more_room.saturating_mul(2);
                self.tries(LifeOp::LimitDisk { free: more_room })?;
            } else if value_bytes > VALUE_BYTES_MIN {
                (is_nearly_full, value_bytes) = (true, VALUE_BYTES_MIN.max(value_bytes / 4));
            } else {
                return Ok(Some(accepted));
            }
        }
        Ok(None)
    }

    /// Deleting a few keys can take more room than deleting them all, as it does in a tree that
    /// copies what it changes. So a refusal counts only when no other delete is left to try.
    fn empty(&mut self) -> Result<(), Failure> {
        let mut keys = self.session.oracle().key_count();
        for (action, number) in self.session.emptying().into_iter().zip(1usize..) {
            if self.tries(action)?
                && number.is_multiple_of(DELETES_PER_COMMIT)
                && self.tries(MapOp::Commit {})?
                && (1..keys).contains(&self.session.oracle().key_count())
            {
                self.injector.probe(probes::SOME_DELETED_WHEN_FULL);
            }
        }
        keys += 1;
        while (1..keys).contains(&self.session.oracle().key_count()) {
            keys = self.session.oracle().key_count();
            for action in self.session.emptying() {
                self.tries(action)?;
            }
        }
        for action in self.session.emptying() {
            self.must(Goal::Delete, action)?;
        }
        self.must(Goal::Delete, MapOp::Commit {})
    }

    /// Returns whether the engine accepted the action.
    fn tries(&mut self, action: impl Into<Action>) -> Result<bool, Failure> {
        self.step(&action.into().into(), Origin::Closing)
    }

    fn must(&mut self, goal: Goal, action: impl Into<Action>) -> Result<(), Failure> {
        self.step(&action.into().into(), Origin::Escape(goal))
            .map(drop)
    }
}

/// An entry of about `bytes`, within the limits. Some of that is in the key, since a set has no values.
fn filler(number: usize, bytes: usize, limits: &Limits) -> (Bytes, Bytes) {
    let [key_bytes, value_bytes] = [(bytes.min(256), &limits.key), (bytes, &limits.value)]
        .map(|(bytes, lengths)| bytes.clamp(*lengths.start(), *lengths.end()));
    let pattern = format!("{:02x}", (number as u8).reverse_bits());
    (
        Bytes::repeated(pattern.as_bytes(), key_bytes),
        Bytes::repeated(b"fill", value_bytes),
    )
}
