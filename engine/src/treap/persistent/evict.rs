//! Taking clean nodes out of memory. Nothing here writes, and nothing here drops a dirty node.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::PersistentTreapMap;
use super::map::{State, Writing};
use super::pager::{Access, Link, Meta, Stamp};
use crate::locks::Locks;
use crate::treap::probes;
use crate::{Error, Result};

/// Eviction. Each method returns how many nodes it evicted, and passes over dirty ones.
impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Evicts the node of `key` and the nodes below it.
    pub fn evict_subtree<Q: Ord + ?Sized>(&self, key: &Q) -> Result<u64>
    where
        K: Borrow<Q>,
    {
        let Writing { state, access, .. } = &mut self.exclusive()?;
        Ok(evict_where(
            state.tree.resident_link_mut(key),
            access,
            Stamp::default(),
            |_| true,
        ))
    }

    /// Evicts every node.
    pub fn evict_all(&self) -> Result<u64> {
        let Writing { state, access, .. } = &mut self.exclusive()?;
        Ok(state.purge(access))
    }

    /// Evicts the nodes that no search or change has passed through for longer than `age`.
    pub fn evict_older_than(&self, age: Duration) -> Result<u64> {
        let Writing { state, access, .. } = &mut self.exclusive()?;
        let cutoff = Stamp::from(self.pager.now().saturating_sub(age));
        Ok(evict_where(
            &mut state.tree.root,
            access,
            Stamp::default(),
            |rank| rank.used < cutoff,
        ))
    }

    /// Evicts the least recently used `percent` (0 to 100) of the clean nodes, rounding down.
    pub fn evict_oldest(&self, percent: u8) -> Result<u64> {
        if percent > 100 {
            return Err(Error::InvalidInput(format!(
                "cannot evict {percent} percent of a tree"
            )));
        }
        let Writing { state, access, .. } = &mut self.exclusive()?;
        let count = self.pager.stats().clean_nodes * u64::from(percent) / 100;
        Ok(evict_oldest(&mut state.tree.root, access, count, |_| 1))
    }

    /// Sets the most that the map keeps in memory, as [`Stats`](super::Stats) counts it.
    ///
    /// An operation that ends over budget evicts the least recently used nodes, down to three
    /// quarters of it. Dirty nodes cannot be evicted and the map never commits by itself, so they
    /// alone can exceed the budget: watch `dirty_bytes`, and persist.
    pub fn set_memory_budget(&self, bytes: u64) -> Result<()> {
        let _writing = self.exclusive()?;
        self.pager.budget.store(bytes, Relaxed);
        Ok(())
    }
}

impl<K, V> State<K, V> {
    pub(super) fn keep_budget(&mut self, access: &Access<'_>) {
        if !access.pager.is_over_budget() {
            return;
        }
        // Evicting more than it must is what spreads the cost of ranking every node.
        let budget = access.pager.budget.load(Relaxed);
        let stats = access.pager.stats();
        let excess = stats.resident_bytes() - (budget - budget / 4);
        if excess < stats.clean_bytes {
            access.hooks.reach(probes::BUDGET_EVICTED_OLDEST);
            evict_oldest(&mut self.tree.root, access, excess, |node| node.weight);
        } else {
            access.hooks.reach(probes::BUDGET_FULL_OF_DIRTY);
            self.purge(access);
        }
    }

    /// Evicts every clean node. Once dirty nodes fill the budget this follows each operation, so it
    /// looks only where an operation has been since the last time.
    fn purge(&mut self, access: &Access<'_>) -> u64 {
        let since = std::mem::replace(&mut self.purged, access.stamp);
        evict_where(&mut self.tree.root, access, since, |_| true)
    }
}

/// Orders the clean resident nodes, oldest first, so that each comes before its parent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    used: Stamp,
    /// The node's place among them, parents first.
    position: Reverse<u64>,
}

impl Rank {
    fn new(node: &Meta, position: u64) -> Self {
        Self {
            used: node.used(),
            position: Reverse(position),
        }
    }
}

/// Evicts the oldest clean nodes until their sizes add up to `amount`.
fn evict_oldest<K, V>(
    root: &mut Link<K, V>,
    access: &Access<'_>,
    amount: u64,
    size: impl Fn(&Meta) -> u32,
) -> u64 {
    let mut ranked = Vec::with_capacity(access.pager.stats().clean_nodes as usize);
    let mut pending = vec![&*root];
    while let Some(link) = pending.pop() {
        if let Some(node) = link.resident() {
            node.prefetch_children();
            if !link.is_dirty() {
                ranked.push((Rank::new(&node.meta, ranked.len() as u64), size(&node.meta)));
            }
            pending.extend(&node.children);
        }
    }
    ranked.sort_unstable();
    let mut evicted = 0;
    let youngest_victim = ranked.into_iter().map_while(|(rank, size)| {
        (evicted < amount).then(|| {
            evicted += u64::from(size);
            rank
        })
    });
    let youngest_victim = youngest_victim.last();
    evict_where(root, access, Stamp::default(), |rank| {
        Some(rank) <= youngest_victim
    })
}

/// Evicts each clean subtree whose top is `doomed`. It looks below a node only if that was used
/// at or after `since`.
fn evict_where<K, V>(
    root: &mut Link<K, V>,
    access: &Access<'_>,
    since: Stamp,
    doomed: impl Fn(Rank) -> bool,
) -> u64 {
    let (mut evicted, mut spared) = (0, 0);
    let mut pending = vec![root];
    while let Some(link) = pending.pop() {
        let Some(node) = link.resident() else {
            continue;
        };
        node.prefetch_children();
        if !link.is_dirty() {
            if doomed(Rank::new(&node.meta, evicted + spared)) {
                evicted += link.evict(access);
                continue;
            }
            spared += 1;
        }
        if let Some(node) = link.resident_mut().filter(|node| node.meta.used() >= since) {
            pending.extend(&mut node.children);
        }
    }
    evicted
}
