//! The states that a crash can leave of a history, and the order in which they are tried.

mod candidates;
mod history;

pub use candidates::{Candidate, Candidates};
pub use history::{History, Point, call_pattern};
