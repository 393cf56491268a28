//! Plans: settings, steps and faults, as data.
//!
//! A scenario, a seed, a fuzzer's input and a saved failure all become a [`Script`], and go through
//! one runner. A [`Plan`] is a script together with its subject, with the subject's types erased.

mod bytes;
pub(crate) mod file;
mod handle;
pub(crate) mod limits;
mod ops;
mod parse;
pub(crate) mod print;
mod script;

pub(crate) use bytes::Bytes;
pub use handle::Plan;
pub(crate) use ops::{LifeOp, MapOp, Op};
pub(crate) use parse::Document;
pub(crate) use script::{Action, Script, Step};

/// The version of the Plan format that this release writes, and the latest that it reads.
const VERSION: u64 = 1;

/// For `skip_serializing_if`: a Plan leaves out what it need not say.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
