//! How the simulated application ends a transaction, and what the engine must make of that.

use std::panic::{self, AssertUnwindSafe};

use serde::{Deserialize, Serialize};
use treefall_core::{Check, Dice, Violation};
use treefall_engine::Error;

/// What a transaction's closure does last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum End {
    #[default]
    Commit,
    Error,
    Panic,
}

/// The error of a transaction's closure.
pub(crate) enum Abort {
    /// The Plan asked for it.
    Asked,
    Failed(Error),
    Wrong(Violation),
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Violation> for Abort {
    fn from(violation: Violation) -> Self {
        Self::Wrong(violation)
    }
}

/// The payload of a panic that the Plan asked for.
struct Deliberate;

impl End {
    pub(crate) fn draw(dice: &mut Dice) -> Self {
        use End::*;
        dice.pick(&[Commit, Commit, Commit, Error, Error, Panic])
    }

    /// The closure's last act.
    pub(crate) fn reach(self) -> Result<(), Abort> {
        match self {
            Self::Commit => Ok(()),
            Self::Error => Err(Abort::Asked),
            Self::Panic => panic::resume_unwind(Box::new(Deliberate)),
        }
    }

    /// Runs `transaction`, and returns how its caller saw it end, unless the engine returned an error.
    pub(crate) fn of(
        transaction: impl FnOnce() -> Result<(), Abort>,
    ) -> Result<Result<Self, Violation>, Error> {
        Ok(match panic::catch_unwind(AssertUnwindSafe(transaction)) {
            Ok(Ok(())) => Ok(Self::Commit),
            Ok(Err(Abort::Asked)) => Ok(Self::Error),
            Ok(Err(Abort::Failed(error))) => return Err(error),
            Ok(Err(Abort::Wrong(violation))) => Err(violation),
            Err(payload) if payload.is::<Deliberate>() => Ok(Self::Panic),
            Err(payload) => panic::resume_unwind(payload),
        })
    }

    /// Runs `transaction`, which must end so unless the engine returns an error of its own.
    pub(crate) fn judge(
        self,
        transaction: impl FnOnce() -> Result<(), Abort>,
    ) -> Result<Result<(), Error>, Violation> {
        match Self::of(transaction) {
            Ok(found) => Check::Errors
                .same("the end of the transaction", self, found?)
                .map(Ok),
            Err(error) => Ok(Err(error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_fails_on_a_transaction_that_swallows_its_closures_error_or_panic() {
        for end in [End::Error, End::Panic] {
            assert!(matches!(end.judge(|| end.reach()), Ok(Ok(()))));
            assert_eq!(end.judge(|| Ok(())).unwrap_err().check, Check::Errors);
        }
    }
}
