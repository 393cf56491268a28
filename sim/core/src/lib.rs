//! The search of crash states, the oracle, the diagnosis and the report. Over them are the two ways
//! in: [`program`] for `treefall crash`, and [`engine`] for Plans.

#![allow(missing_docs, reason = "users see only what `treefall` exports")]

pub(crate) mod diagnose;
pub mod document;
pub mod engine;
pub mod linearize;
pub mod oracle;
pub mod program;
pub mod report;
#[cfg_attr(
    not(recorder),
    allow(dead_code, unused_imports, reason = "programs use the rest")
)]
mod search;
mod side_by_side;
pub mod versioned;
