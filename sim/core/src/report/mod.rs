//! Results: one [`Summary`], as text, JSON, JUnit XML and a web page, and the folder for them.

mod case;
mod coverage;
mod finding;
mod folder;
pub mod html;
pub mod junit;
mod searched;
mod shard;
mod summary;
mod text;

pub use case::Case;
pub(crate) use case::Replays;
pub use coverage::{AuditedSync, Coverage, Fraction, Limit, Pruning, Reach};
pub(crate) use finding::{FailingPlan, Signature};
pub use finding::{FailingState, Finding, Reproduction, signature};
pub use folder::{Inputs, OutputFolder};
pub use searched::{Flaky, Repaired, Searched};
pub use shard::Shard;
pub(crate) use summary::Totals;
pub use summary::{Checks, Replayed, ShardOf, SubjectSummary, Summary, VERSION};
pub use text::{counted, grouped};
