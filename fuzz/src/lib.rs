//! What each fuzz target does with its input. The workspace's tests replay the corpus through this.

pub mod art;
mod forgery;
pub mod masstree;
mod store_file;
pub mod xtree;

use std::collections::BTreeMap;
use std::sync::LazyLock;

pub use store_file::store_file;
use treefall::{Plan, Subject};
use treefall_engine::store::ObjectId;
use treefall_engine::{BlobId, harness};

static SUBJECTS: LazyLock<Vec<Subject>> = LazyLock::new(treefall::subjects);

/// The input makes the scheduler's choices, faults included, and the Plan must pass.
pub fn plan(input: &[u8]) {
    treefall::fuzz(input, &SUBJECTS);
}

/// Any text is refused, or else is a Plan that prints as it reads and fails no check of the engine.
pub fn plan_parser(input: &[u8]) {
    let Ok(plan) = Plan::parse(&String::from_utf8_lossy(input), &SUBJECTS) else {
        return;
    };
    let printed = plan.to_string();
    assert_eq!(
        Plan::parse(&printed, &SUBJECTS).unwrap().to_string(),
        printed
    );
    if let Err(failure) = plan.run() {
        let is_planted = printed.contains("\nplant = ");
        assert!(
            is_planted || failure.check() == "expectation",
            "{failure}\n{plan}"
        );
    }
}

/// Any bytes, under a true checksum so that decoding goes past it, are a node or are an error.
pub fn node(input: &[u8]) {
    type Rich = (Option<BlobId>, Vec<String>, BTreeMap<i16, char>);
    let id = ObjectId::new(1, 0).unwrap();
    let mut sealed = input.to_vec();
    harness::seal(id, &mut sealed);
    for bytes in [input, &sealed] {
        let references = harness::decode_references(id, bytes);
        let nodes = [
            harness::decode_node::<Vec<u8>, (), _>(id, bytes, |_, children| children),
            harness::decode_node::<String, u64, _>(id, bytes, |_, children| children),
            harness::decode_node::<u32, Rich, _>(id, bytes, |_, children| children),
        ];
        // Reclaiming goes by the references, so it would free a child that they left out.
        for child in nodes.iter().flatten().flatten().flatten() {
            assert!(references.as_ref().unwrap().contains(child));
        }
        let is_node = nodes.iter().any(Result::is_ok);
        assert!(!(is_node && harness::decode_blob(id, bytes).is_ok()));
        drop(harness::decode_roots(bytes));
    }
}
