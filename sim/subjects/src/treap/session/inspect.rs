//! Runs the checks after a step, in the order that names a fault by its first consequence.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use treefall_core::{Check, Tally, Violation};
use treefall_engine::harness;

use super::{StepKind, TreapSession};
use crate::treap::{Calls, Forest, Key, LastChange, Root, Transition, Tree, checks};

const ROOTS: [Root; 3] = [Root::Main, Root::Other, Root::Snapshot];

impl TreapSession {
    /// Reads what the store's record reaches, as a recovery would.
    pub(super) fn read_durable(&mut self) -> Result<Forest, Violation> {
        let mut accounts = self.accounts.lock();
        if let Some(breach) = accounts.breach.take() {
            return Err(breach);
        }
        let unreadable = |why: String| Check::Durability.fails("unreadable record", why);
        let roots = accounts.roots()?;
        let mut forest = Forest::default();
        self.durable.clear();
        for (name, contents) in Root::WRITABLE.iter().zip(&mut forest.0) {
            let Some(root) = roots.get(&name.to_string()) else {
                continue;
            };
            let tree = Tree::stored(root, &accounts).map_err(|mut violation| {
                violation.message.insert_str(0, "in the durable tree, ");
                violation
            })?;
            checks::order(&tree)?;
            contents.entries = tree.entries();
            contents.drawn = harness::priorities_drawn(root)
                .ok_or_else(|| unreadable(format!("root {name} has no place in its seed")))?;
            self.durable.extend(tree.objects().map(|(id, _)| id));
        }
        Ok(forest)
    }

    pub(super) fn inspect(&mut self, tally: &mut Tally) -> Result<(), Violation> {
        let calls = std::mem::take(&mut self.accounts.lock().calls);
        let step_kind = std::mem::take(&mut self.step_kind);
        let committed = self.slots.iter().any(|slot| {
            matches!(
                slot.last_change,
                LastChange::Committed | LastChange::Transacted(_)
            )
        });
        // Nothing else can have changed what the store holds.
        if committed || calls.changed_the_store() {
            let judged = self
                .read_durable()
                .and_then(|it| self.oracle.judge_stored(&it, committed));
            tally.ran(Check::Durability, judged)?;
        }

        let accounts = self.accounts.clone();
        let accounts = accounts.lock();
        self.claims.clear();
        let mut due = Vec::new();
        for (index, root) in ROOTS.into_iter().enumerate().take(self.slots.len()) {
            let after = Tree::of(&self.slots[index].handle, &accounts)?;
            tally.ran(Check::Order, checks::order(&after))?;
            tally.ran(Check::Heap, checks::heap(&after))?;
            tally.ran(Check::Model, checks::model(&after, self.contents(root)))?;
            // A snapshot shares its objects with the roots.
            let claims = match root {
                Root::Snapshot => &mut checks::Claims::default(),
                _ => &mut self.claims,
            };
            tally.ran(
                Check::ObjectId,
                checks::object_id(&after, &accounts, claims),
            )?;
            tally.ran(
                Check::ChildObjectId,
                checks::child_object_id(&after, &accounts),
            )?;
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
            tally.ran(
                Check::MinimalWrites,
                checks::minimal_writes(&step, &mut due),
            )?;
            tally.ran(Check::WalkMemory, checks::walk_memory(&step))?;
            tally.ran(Check::Residency, checks::residency(&step, &slot.uses))?;
            (slot.tree, slot.last_change) = (after, LastChange::Nothing);
        }
        drop(accounts);
        if step_kind != StepKind::CommitFailed {
            checks::only_dirty_written(&calls, due)?;
        }
        self.nothing_else_in_memory()?;
        if calls.published {
            self.backing.audit(tally)?;
        }
        self.queues(committed, &calls, tally)?;
        if step_kind != StepKind::Expect {
            self.last_calls = calls;
        }
        Ok(())
    }

    pub(super) fn inspect_at_rest(&self, tally: &mut Tally) -> Result<(), Violation> {
        if self.volume.is_none() {
            return Ok(());
        }
        self.backing.audit_at_rest(&self.durable, tally)
    }

    /// Between steps, each node that exists is in a tree.
    fn nothing_else_in_memory(&self) -> Result<(), Violation> {
        let in_trees: usize = self.slots.iter().map(|slot| slot.tree.in_memory()).sum();
        let in_clones: u64 = self.clones.iter().map(|clone| clone.size().0).sum();
        let alive = Key::alive() - self.keys_alive_at_start;
        Check::WalkMemory.same("the nodes in memory", in_trees + in_clones as usize, alive)
    }

    fn queues(
        &mut self,
        committed: bool,
        calls: &Calls,
        tally: &mut Tally,
    ) -> Result<(), Violation> {
        let Some(volume) = &self.volume else {
            return Ok(());
        };
        let (queued, reserved) = harness::unsettled(volume).map_err(|error| {
            Check::Errors.fails(
                "locked",
                format!("expected the volume's lock to be free: {error}"),
            )
        })?;
        let trees = || self.slots[..2].iter().map(|slot| &slot.tree);
        let superseded = trees().flat_map(|tree| tree.superseded.iter().copied());
        let sound = checks::no_dangling(
            superseded,
            (&queued, &reserved),
            &self.durable,
            &mut self.claims,
        );
        tally.ran(Check::NoDangling, sound)?;

        let unwritten = trees().flat_map(|tree| tree.unwritten_blobs.keys());
        let mut unwritten: Vec<_> = unwritten.map(|&blob| harness::blob_object(blob)).collect();
        unwritten.sort_unstable();
        Check::NoOrphans.same_items("the ids reserved for blobs", &unwritten, &reserved)?;
        if committed && !calls.delete_failed && self.slots.len() == Root::WRITABLE.len() {
            Check::NoOrphans.same_items("the queue after a commit", &[], &queued)?;
        }
        // A commit that may be durable keeps its objects until a recovery says whether it was.
        let accounts = self.accounts.lock();
        if accounts.poisoned || self.opened_damaged {
            return Ok(());
        }
        tally.ran(
            Check::NoOrphans,
            checks::no_orphans(&accounts, &self.claims),
        )
    }
}
