//! What the subjects that live in a `Volume` have in common.
//!
//! A [`ObservedStore`] between the volume and its [`Backing`] keeps [`Accounts`] of every object, and the
//! engine's [`Claims`] on those objects are checked against them.

mod accounting;
mod backing;
mod claims;
mod observed_store;
mod raw;
mod transaction;

pub(crate) use accounting::{Accounts, Calls, Decoder, IdSet, Object};
pub(crate) use backing::{Backing, Site, copy_of, unsound};
pub(crate) use claims::{Claims, at_rest, no_dangling, no_orphans};
pub(crate) use observed_store::{ObservedStore, SharedAccounts};
pub(crate) use raw::Raw;
pub(crate) use transaction::{Abort, End};
