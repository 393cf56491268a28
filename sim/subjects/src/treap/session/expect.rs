//! The `expect` step, in which a Plan's author says what should be so.

use std::sync::Arc;

use treefall_core::{Bytes, Check, Halt, Reply, Residency};

use super::{StepKind, TreapSession};
use crate::treap::{Expectation, Object};

impl TreapSession {
    pub(super) fn expect(&mut self, expected: &Expectation) -> Result<Reply, Halt> {
        self.step_kind = StepKind::Expect;
        let (tree, calls) = (&self.slots[self.selected as usize].tree, &self.last_calls);
        let accounts = self.storage.accounts.lock();
        let those = |residency: Residency| {
            let nodes = tree.in_order().filter(|node| node.residency == residency);
            nodes.map(|node| node.entry.key.clone()).collect()
        };
        let pre_order = tree.nodes.iter().map(|node| node.entry.key.clone());
        let superseded = tree.superseded.iter();
        let replaced = superseded.filter_map(|id| accounts.objects.get(id));
        let comparisons: [(_, _, Vec<Bytes>); 8] = [
            ("shape", &expected.shape, pre_order.collect()),
            ("resident", &expected.resident, those(Residency::Resident)),
            ("dirty", &expected.dirty, those(Residency::Dirty)),
            ("evicted", &expected.evicted, those(Residency::Evicted)),
            ("superseded", &expected.superseded, sorted(keys(replaced))),
            ("read", &expected.read, keys(&calls.read)),
            ("written", &expected.written, keys(&calls.written)),
            ("freed", &expected.freed, sorted(keys(&calls.freed))),
        ];
        for (what, expected, found) in comparisons {
            if let Some(expected) = expected {
                Check::Expectation.same_items(what, expected, &found)?;
            }
        }
        Ok(Reply::Done)
    }
}

fn keys<'a>(objects: impl IntoIterator<Item = &'a Arc<Object>>) -> Vec<Bytes> {
    objects
        .into_iter()
        .filter_map(|object| object.key().cloned())
        .collect()
}

fn sorted(mut keys: Vec<Bytes>) -> Vec<Bytes> {
    keys.sort();
    keys
}
