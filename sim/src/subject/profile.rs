//! What a subject says of itself.

use std::ops::RangeInclusive;

use crate::error::unknown;
use crate::fault::{Call, Effect, FaultKind};
use crate::plan::limits::DATUM_BYTES_MAX;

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
}

impl MediumKind {
    /// The calls that a commit makes, each as often as a crash should aim at it.
    pub(crate) fn commit_calls(self) -> &'static [Call] {
        use Call::*;
        match self {
            #[cfg(feature = "engines")]
            Self::Store => &[Write, Write, Sync, Sync, Publish, Publish, Delete],
            Self::Disk => &[Write, Write, Sync, Sync, Sync],
        }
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

impl Default for Limits {
    fn default() -> Self {
        Self {
            key: 0..=DATUM_BYTES_MAX,
            value: 0..=DATUM_BYTES_MAX,
        }
    }
}
