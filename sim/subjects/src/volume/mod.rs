//! What the subjects that live in a `Volume` have in common.
//!
//! An observer between the volume and its [`Backing`] keeps [`Accounts`] of every object, and the
//! [`Storage`] checks the engine's [`Claims`] on those objects against them.

mod accounting;
mod backing;
mod claims;
mod observed_store;
mod raw;
mod storage;
mod transaction;

pub(crate) use accounting::{Accounts, Calls, Decoder, IdSet, Object};
pub(crate) use backing::{Backing, Site, copy_of, unsound};
pub(crate) use claims::{Claims, at_rest, no_dangling, no_orphans};
pub(crate) use observed_store::SharedAccounts;
pub(crate) use raw::Raw;
pub(crate) use storage::{Storage, locked};
pub(crate) use transaction::{Abort, End};
