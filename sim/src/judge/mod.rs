//! What a subject judges a step with: the named checks, the oracle, and a picture of the state.

mod check;
mod oracle;
pub(crate) mod picture;

pub(crate) use check::{Check, Tally, Violation, listed};
pub(crate) use oracle::{Model, Oracle, Recovered, Rollback, summarised};
pub(crate) use picture::Picture;
