//! Results: one [`Summary`], as text, JSON, JUnit XML and a web page, and the folder for them.

mod case;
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
pub(crate) use finding::{FailingPlan, Signature};
pub use finding::{Finding, Reproduction, signature};
pub use folder::{Inputs, OutputFolder};
pub use searched::{Flaky, Reach, Repaired, Searched};
pub use shard::Shard;
pub(crate) use summary::Totals;
pub use summary::{Replayed, ShardOf, SubjectSummary, Summary, VERSION};
pub use text::{counted, grouped};
