//! What a subject judges a step with: the named checks, the oracle, and a picture of the state.

mod check;
pub mod picture;
mod states;

pub use check::{Check, Tally, Violation, listed};
pub use picture::Picture;
pub use states::{AnyOracle, Model, Oracle, summarised};
pub(crate) use states::{Recovered, Rollback};
