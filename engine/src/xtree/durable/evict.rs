//! Keeps the memory budget, by giving each node a second chance.

use super::cache::{Durable, Slot};
use crate::xtree::probes;
use crate::xtree::tree::{Mode, Tree};

impl<V> Tree<V, Durable> {
    /// If the cache is over its share of the budget, or has turned a query away, cuts it to three
    /// quarters of that share. Each write ends here, so this also publishes the counters.
    pub(super) fn keep_budget(&mut self) {
        let (share, cache) = (self.mode.clean_bytes_max(), &mut self.mode);
        let was_crowded = std::mem::take(cache.is_crowded.get_mut());
        if let Some(root) = &mut self.root
            && (was_crowded || *cache.clean_bytes.get_mut() > share)
        {
            // What the first pass spares, it marks as unused.
            for _ in 0..2 {
                cache.sweep(root, share - share / 4);
            }
        }
        cache.published.set(cache.stats());
    }
}

impl Durable {
    /// Evicts unused nodes, children first, until `target` is met. Returns whether `slot` is empty.
    fn sweep<V>(&mut self, slot: &mut Slot<V>, target: u64) -> bool {
        let Some(node) = slot.node.get_mut() else {
            return true;
        };
        let mut is_bare = true;
        for child in node.children_mut() {
            if *self.clean_bytes.get_mut() <= target {
                return false;
            }
            is_bare &= self.sweep(&mut child.slot, target);
        }
        let is_spared = std::mem::take(slot.is_used.get_mut()) || slot.id.is_none();
        if is_spared || !is_bare || *self.clean_bytes.get_mut() <= target {
            return false;
        }
        *self.clean_bytes.get_mut() -= *slot.weight.get_mut();
        self.reach(probes::NODE_EVICTED);
        slot.node.take();
        true
    }
}
