//! What the subjects that live in a `Volume` have in common.
//!
//! A [`Tap`] between the volume and its [`Backing`] keeps [`Books`] of every object, and the
//! engine's [`Claims`] on those objects are checked against them.

mod backing;
mod books;
mod claims;
mod raw;
mod tap;

pub(crate) use backing::{Backing, Site, copy_of, unsound};
pub(crate) use books::{Books, Calls, Decoder, IdSet, Object};
pub(crate) use claims::{Claims, at_rest, no_dangling, no_orphans};
pub(crate) use raw::Raw;
pub(crate) use tap::{SharedBooks, Tap};

use crate::fault::FaultKind;

/// The faults that a store has beyond [`FAULTS`].
pub(crate) const STORE_FAULTS: [FaultKind; 3] = {
    use FaultKind::*;
    [RefusedRun, DeleteError, DelayedDelete]
};

/// The faults that a store and a disk both have.
pub(crate) const FAULTS: [FaultKind; 8] = {
    use FaultKind::*;
    [
        Crash, Kill, ReadError, WriteError, ShortWrite, SyncError, NoSpace, BitRot,
    ]
};
