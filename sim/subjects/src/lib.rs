//! Treefall's own engines as subjects, and all that only they use.

mod art;
#[cfg(test)]
mod conformance;
mod copy;
mod file_sizes;
mod masstree;
mod planted_bugs;
mod profile;
mod race;
mod store;
mod treap;
mod volume;
mod xtree;

use treefall_core::Subject;

/// Treefall's own engines, as the `treefall` binary tests them.
pub fn subjects() -> Vec<Subject> {
    vec![
        Subject::new(treap::Treap::on_store()),
        Subject::new(treap::Treap::on_file()),
        Subject::new(treap::TreapRacer::subject()),
        Subject::new(art::RadixTree::new()),
        Subject::new(art::ArtRacer::subject()),
        Subject::new(masstree::MassTree::new()),
        Subject::new(xtree::SpatialIndex::new()),
    ]
}
