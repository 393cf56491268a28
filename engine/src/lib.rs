//! Index engines that keep every committed key through a power failure.

pub mod art;
mod blob;
mod error;
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod harness;
mod hooks;
mod id;
mod locks;
pub mod masstree;
mod outline;
mod prefetch;
mod reclaim;
pub mod store;
mod threads;
pub mod treap;
pub mod vfs;
mod volume;
pub mod xtree;

pub use blob::BlobId;
pub use error::{Error, Result};
pub use volume::{Persist, Root, RootKind, Volume, VolumeReport};
