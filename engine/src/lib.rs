//! Index engines that keep every committed key through a power failure.

mod error;
mod hooks;
pub mod store;

pub use error::{Error, Result};

/// What the Treefall harness needs to look inside an engine. Nothing here is a stable interface.
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod harness {
    pub use crate::hooks::{Bug, Hooks, Probe};
}
