//! The locks that one thread holds.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Tells one lock from every other in the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockId(u64);

impl LockId {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
}

/// A lock that a thread holds or wants, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    pub lock: LockId,
    pub access: Access,
}

impl Claim {
    pub(super) fn excludes(self, other: Self) -> bool {
        self.lock == other.lock && (self.access, other.access) != (Access::Read, Access::Read)
    }
}

/// Who will release a held lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    Guard,
    /// The lock was [taken together](super::take_together) with others, and has no guard yet.
    Group,
}

/// The locks that one thread holds, and the one that it is taking.
#[derive(Debug, Default)]
pub struct Held(Vec<(Claim, Owner)>);

impl Held {
    pub(super) const fn new() -> Self {
        Self(Vec::new())
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(super) fn find(&mut self, lock: LockId) -> Option<&mut (Claim, Owner)> {
        self.0.iter_mut().find(|(claim, _)| claim.lock == lock)
    }

    #[inline]
    pub(super) fn add(&mut self, claim: Claim, owner: Owner) {
        self.0.push((claim, owner));
    }

    /// Returns whether `owner` held the lock.
    #[inline]
    pub(super) fn remove(&mut self, lock: LockId, owner: Owner) -> bool {
        let place = (self.0.iter()).rposition(|&(claim, it)| claim.lock == lock && it == owner);
        place.map(|place| self.0.swap_remove(place)).is_some()
    }

    pub(super) fn claims(&self) -> Vec<Claim> {
        self.0.iter().map(|&(claim, _)| claim).collect()
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }
}
