//! The scenarios that the binary carries.

use treefall_core::engine::{Plan, Subject};

/// Each scenario's path in `scenarios/`, and its text.
const SCENARIOS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/scenarios.rs"));

/// The built-in scenarios of whichever of `subjects` have any.
pub(crate) fn scenarios(subjects: &[Subject]) -> Vec<(&'static str, Plan)> {
    let parsed = |&(name, text)| Some((name, Plan::parse(text, subjects).ok()?));
    SCENARIOS.iter().filter_map(parsed).collect()
}
