//! What a subject says of itself.

use std::ops::RangeInclusive;

use crate::error::unknown;
use crate::fault::{Call, Effect, FaultKind};
use crate::plan::limits::DATUM_BYTES_MAX;
use crate::plan::{Action, LifeOp, Step};

pub(crate) struct Profile {
    pub name: String,
    pub about: String,
    pub medium: MediumKind,
    /// The faults that the subject claims to withstand.
    pub faults: Vec<FaultKind>,
    /// What those faults can do to it. A summary names any that never happened.
    pub effects: Vec<Effect>,
    pub flaws: Vec<Flaw>,
    /// The rare states that a campaign ought to reach, beyond the runner's own.
    pub probes: Vec<&'static str>,
    pub limits: Limits,
    /// Whether a crash during the very first open must leave something that opens.
    pub creation_is_safe: bool,
    /// Whether the state that a recovery shows is durable by then.
    pub recovery_is_durable: bool,
    /// Whether the digest covers its I/O. Another's engine may write addresses or times.
    pub digests_io: bool,
}

impl Profile {
    pub(crate) fn flaw(&self, name: &str) -> Result<Flaw, String> {
        let names = self.flaws.iter().map(|flaw| flaw.name);
        let found = self.flaws.iter().find(|flaw| flaw.name == name).copied();
        found.ok_or_else(|| unknown(&format!("{} bug", self.name), name, names))
    }
}

/// The seam at which a subject meets the simulation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MediumKind {
    #[cfg(feature = "engines")]
    Store,
    Disk,
    /// There is none, and so nothing to recover from.
    Memory,
}

impl MediumKind {
    /// The calls that a commit makes, each as often as a crash should aim at it.
    pub(crate) fn commit_calls(self) -> &'static [Call] {
        use Call::*;
        match self {
            #[cfg(feature = "engines")]
            Self::Store => &[Write, Write, Sync, Sync, Publish, Publish, Delete],
            Self::Disk => &[Write, Write, Sync, Sync, Sync],
            Self::Memory => &[],
        }
    }

    /// Refuses a step that needs a medium, if there is none.
    pub(crate) fn admit<O>(self, step: &Step<O>) -> Result<(), String> {
        let is_upset = matches!(&step.action, Action::Life(op) if *op != LifeOp::Open {});
        if self == Self::Memory && (is_upset || !step.faults.is_empty()) {
            let cause = "this subject lives in memory, so it cannot crash, reopen or meet a fault";
            return Err(cause.to_owned());
        }
        Ok(())
    }
}

/// A bug that can be planted in a subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flaw {
    pub name: &'static str,
    pub about: &'static str,
}

/// The lengths that a subject takes.
#[derive(Clone, Debug)]
pub(crate) struct Limits {
    pub key: RangeInclusive<usize>,
    pub value: RangeInclusive<usize>,
}

impl Limits {
    pub(crate) fn admit_key(&self, key: &[u8]) -> Result<(), String> {
        let (length, limit) = (key.len(), *self.key.end());
        match length <= limit {
            true => Ok(()),
            false => Err(format!(
                "a key has {length} bytes, and the limit is {limit}"
            )),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            key: 0..=DATUM_BYTES_MAX,
            value: 0..=DATUM_BYTES_MAX,
        }
    }
}
