//! The subjects and scenarios that come with Treefall.

use crate::{Plan, Subject};

/// Each scenario's path in `scenarios/`, and its text.
const SCENARIOS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/scenarios.rs"));

/// Treefall's own engines, as the `treefall` binary tests them.
#[cfg(feature = "engines")]
pub fn subjects() -> Vec<Subject> {
    use crate::treap::Treap;
    vec![
        Subject::new(Treap::on_store()),
        Subject::new(Treap::on_file()),
        Subject::new(crate::treap::TreapRacer::subject()),
        Subject::new(crate::art::RadixTree::new()),
        Subject::new(crate::art::ArtRacer::subject()),
        Subject::new(crate::masstree::MassTree::new()),
        Subject::new(crate::xtree::SpatialIndex::new()),
    ]
}

/// The built-in scenarios of whichever of `subjects` have any.
pub(crate) fn scenarios(subjects: &[Subject]) -> Vec<(&'static str, Plan)> {
    let parsed = |&(name, text)| Some((name, Plan::parse(text, subjects).ok()?));
    SCENARIOS.iter().filter_map(parsed).collect()
}
