//! Runs the checks after a step, in the order that names a fault by its first consequence.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use treefall_core::{Check, Tally, Violation};
use treefall_engine::harness;

use super::{StepKind, TreapSession};
use crate::treap::{Forest, Key, LastChange, Root, Transition, Tree, checks};
use crate::volume::Claims;

impl TreapSession {
    /// Reads what the store's record reaches, as a recovery would.
    pub(super) fn read_durable(&mut self) -> Result<Forest, Violation> {
        let (roots, mut forest) = (self.storage.reread_roots()?, Forest::default());
        let accounts = self.storage.accounts.lock();
        let unreadable = |why: String| Check::Durability.fails("unreadable record", why);
        for (name, contents) in Root::WRITABLE.iter().zip(&mut forest.0) {
            let Some(root) = roots.get(&name.to_string()) else {
                continue;
            };
            let tree = Tree::stored(root, &accounts).map_err(|it| it.at("in the durable tree"))?;
            checks::order(&tree)?;
            contents.entries = tree.entries();
            contents.drawn = harness::priorities_drawn(root)
                .ok_or_else(|| unreadable(format!("root {name} has no place in its seed")))?;
            let reached = tree.objects().map(|(id, _)| id);
            self.storage.durable.extend(reached);
        }
        Ok(forest)
    }

    pub(super) fn inspect(&mut self, tally: &mut Tally) -> Result<(), Violation> {
        let calls = std::mem::take(&mut self.storage.accounts.lock().calls);
        let step_kind = std::mem::take(&mut self.step_kind);
        let committed = self.slots.iter().any(|slot| slot.last_change.commits());
        // Nothing else can have changed what the store holds.
        if committed || calls.changed_the_store() {
            let stored = self.read_durable();
            let judged = stored.and_then(|it| self.oracle.judge_stored(&it, committed));
            tally.ran(Check::Durability, judged)?;
        }

        let accounts = self.storage.accounts.lock();
        self.storage.claims.clear();
        let mut due = Vec::new();
        for (index, root) in Root::ALL.into_iter().enumerate().take(self.slots.len()) {
            let after = Tree::of(&self.slots[index].handle, &accounts)?;
            tally.ran(Check::Order, checks::order(&after))?;
            tally.ran(Check::Heap, checks::heap(&after))?;
            tally.ran(Check::Model, checks::model(&after, self.contents(root)))?;
            // A snapshot shares its objects with the roots.
            let claims = match root {
                Root::Snapshot => &mut Claims::default(),
                _ => &mut self.storage.claims,
            };
            let verdict = checks::object_id(&after, &accounts, claims);
            tally.ran(Check::ObjectId, verdict)?;
            let verdict = checks::child_object_id(&after, &accounts);
            tally.ran(Check::ChildObjectId, verdict)?;
            let slot = &mut self.slots[index];
            let step = Transition {
                before: &slot.tree,
                after: &after,
                last_change: &slot.last_change,
                budget: slot.budget,
                is_set: self.settings.structure.is_set(),
                now: Duration::from_secs(self.clock_seconds.load(Relaxed)),
            };
            slot.uses.note(&step);
            let verdict = checks::minimal_writes(&step, &mut due);
            tally.ran(Check::MinimalWrites, verdict)?;
            tally.ran(Check::WalkMemory, checks::walk_memory(&step))?;
            tally.ran(Check::Residency, checks::residency(&step, &slot.uses))?;
            (slot.tree, slot.last_change) = (after, LastChange::Nothing);
        }
        drop(accounts);
        if !matches!(step_kind, StepKind::CommitFailed | StepKind::SeveralCommits) {
            checks::only_dirty_written(&calls, due)?;
        }
        self.nothing_else_in_memory()?;
        if calls.published {
            self.storage.backing.audit(tally)?;
        }
        if self.storage.volume.is_some() {
            let trees = || self.slots[..2].iter().map(|slot| &slot.tree);
            let superseded = trees().flat_map(|tree| tree.superseded.iter().copied());
            let blobs = trees().flat_map(|tree| tree.unwritten_blobs.keys());
            let mut blobs = Vec::from_iter(blobs.map(|&blob| harness::blob_object(blob)));
            blobs.sort_unstable();
            let is_settled = committed && !calls.delete_failed && !self.has_snapshot();
            (self.storage).check_queues(superseded, Some(&blobs), is_settled, tally)?;
        }
        if step_kind != StepKind::Expect {
            self.last_calls = calls;
        }
        Ok(())
    }

    /// Between steps, each node that exists is in a tree.
    fn nothing_else_in_memory(&self) -> Result<(), Violation> {
        let in_trees: usize = self.slots.iter().map(|slot| slot.tree.in_memory()).sum();
        let in_clones: u64 = self.clones.iter().map(|clone| clone.size().0).sum();
        let alive = Key::alive() - self.keys_alive_at_start;
        Check::WalkMemory.same("the nodes in memory", in_trees + in_clones as usize, alive)
    }
}
