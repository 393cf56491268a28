//! The simulated application's side of a walk: what it was shown, and how it stops one.

use std::fmt::Debug;
use std::panic::{self, AssertUnwindSafe};

use treefall_core::{Check, Violation};
use treefall_engine::Error;

use crate::treap::{Ended, Key, Stop};

/// The payload of a panic that the Plan asked for.
struct Deliberate;

pub(super) struct Callback<T> {
    stop: Option<Stop>,
    pub shown: Vec<T>,
    alive_before: usize,
    /// The most nodes that were in memory at any call, beyond those from before the walk.
    pub held_max: usize,
}

impl<T: PartialEq + Debug> Callback<T> {
    pub(super) fn new(stop: Option<Stop>) -> Self {
        Self {
            stop,
            shown: Vec::new(),
            alive_before: Key::alive(),
            held_max: 0,
        }
    }

    pub(super) fn call(&mut self, item: T) -> Result<(), Ended> {
        let held = Key::alive().saturating_sub(self.alive_before);
        self.held_max = self.held_max.max(held);
        self.shown.push(item);
        match self.stop.filter(|_| self.has_stopped()) {
            Some(Stop { panic: true, .. }) => panic::resume_unwind(Box::new(Deliberate)),
            Some(_) => Err(Ended::Stopped),
            None => Ok(()),
        }
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.stop
            .is_some_and(|stop| self.shown.len() > stop.after as usize)
    }

    /// Runs `walk`, and takes a panic that the Plan asked for as a stop.
    pub(super) fn run<R>(
        &mut self,
        walk: impl FnOnce(&mut Self) -> Result<R, Ended>,
    ) -> Result<R, Ended> {
        match panic::catch_unwind(AssertUnwindSafe(|| walk(self))) {
            Ok(result) => result,
            Err(payload) if payload.is::<Deliberate>() => Err(Ended::Stopped),
            Err(payload) => panic::resume_unwind(payload),
        }
    }

    /// Checks that the walk has shown `expected`, or as much of it as came before its end. Returns
    /// the walk's result, which is `None` if it was stopped.
    pub(super) fn judge<R>(
        &self,
        mut expected: Vec<T>,
        result: Result<R, Ended>,
    ) -> Result<Result<Option<R>, Error>, Violation> {
        if let Some(stop) = self.stop {
            expected.truncate((stop.after as usize).saturating_add(1));
        }
        if matches!(result, Err(Ended::Failed(_))) {
            expected.truncate(self.shown.len());
        }
        Check::Model.same_items("the entries shown to the callback", &expected, &self.shown)?;
        let stopped = matches!(result, Err(Ended::Stopped));
        let what = "whether the callback's stop came back";
        Check::Model.same(what, self.has_stopped(), stopped)?;
        Ok(match result {
            Ok(result) => Ok(Some(result)),
            Err(Ended::Stopped) => Ok(None),
            Err(Ended::Failed(error)) => Err(error),
        })
    }

    /// `walk-memory`, for the time that the walk took.
    pub(super) fn held_within(&self, nodes_max: usize) -> Result<(), Violation> {
        if self.held_max <= nodes_max {
            return Ok(());
        }
        let held = self.held_max;
        let message =
            format!("expected the walk to load {nodes_max} nodes at once at most; found {held}");
        Err(Check::WalkMemory.fails("held too much", message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn walk_memory_fails_on_a_walk_that_keeps_what_it_has_loaded() {
        let mut callback = Callback::new(None);
        let mut hoard = Vec::new();
        for position in 0..10 {
            hoard.push(Key::new(&"key".into()));
            callback.call(position).unwrap();
        }
        assert_eq!(callback.held_within(10), Ok(()));
        assert_eq!(
            callback.held_within(9).unwrap_err().check,
            Check::WalkMemory
        );
    }

    #[test]
    fn model_fails_on_a_walk_that_repeats_a_key_or_ignores_a_stop() {
        let judged = |shown: &[u8], stop| {
            let mut callback = Callback::new(stop);
            shown.iter().for_each(|&key| drop(callback.call(key)));
            callback
                .judge(vec![1, 2, 3], Ok(()))
                .map(drop)
                .map_err(|violation| violation.check)
        };
        assert_eq!(judged(&[1, 2, 3], None), Ok(()));
        assert_eq!(judged(&[1, 2, 2, 3], None), Err(Check::Model));
        assert_eq!(judged(&[1, 2], None), Err(Check::Model));
        let (after, panic) = (1, false);
        let stop = Some(Stop { after, panic });
        assert_eq!(judged(&[1, 2], stop), Err(Check::Model));
    }
}
