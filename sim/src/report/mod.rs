//! Results: one [`Summary`], as text, JSON, JUnit XML and a web page, and the folder for them.

mod case;
mod folder;
pub(crate) mod html;
pub(crate) mod junit;
mod searched;
mod shard;
mod summary;
mod text;

pub(crate) use case::{Case, Replays};
pub(crate) use folder::{Inputs, OutputFolder};
pub(crate) use searched::{Reach, Searched};
pub(crate) use shard::Shard;
pub(crate) use summary::{Finding, Replayed, ShardOf, SubjectSummary, Summary, Totals, VERSION};
pub(crate) use text::{counted, grouped};
