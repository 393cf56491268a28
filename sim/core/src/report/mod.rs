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

pub use case::{Case, Replays};
pub use finding::{FailingPlan, Finding, Reproduction, Signature, signature};
pub use folder::{Inputs, OutputFolder};
pub use searched::{Reach, Searched};
pub use shard::Shard;
pub use summary::{Replayed, ShardOf, SubjectSummary, Summary, Totals, VERSION};
pub use text::{counted, grouped};
