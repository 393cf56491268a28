//! Each check passes a real tree, and fails once that is broken in the way that it looks for.

use treefall_core::{Check, Residency, Violation};
use treefall_engine::harness::Hooks;
use treefall_engine::store::ObjectId;
use treefall_engine::treap::Options;

use super::*;
use crate::store::SimStore;
use crate::treap::{Accounts, Calls, Handle, Nodes, Payload, Root, RootContents, Structure};
use crate::volume::{
    Backing, Claims, IdSet, SharedAccounts, Storage, at_rest, no_dangling, no_orphans,
};

// Indexes in the tree 50(30(20, 40), 70).
const TOP: usize = 0;
const LEFT: usize = 1;
const LEAF: usize = 2;
const RIGHT: usize = 4;

struct Fixture {
    handle: Handle,
    accounts: SharedAccounts<Nodes>,
}

impl Fixture {
    fn committed() -> Self {
        let mut storage = Storage::new(Backing::Store(SimStore::default()), Hooks::default());
        storage.open(Nodes::default()).unwrap();
        let (volume, accounts) = (storage.volume(), storage.accounts.clone());
        let mut handle = Handle::open(volume, Root::Main, Structure::Map, Options::new()).unwrap();
        for (key, priority) in [(50, 3), (30, 2), (70, 2), (20, 1), (40, 1)] {
            handle
                .insert(&Bytes::integer(key), Payload::default(), Some(priority))
                .unwrap();
        }
        handle.persist().unwrap();
        Self { handle, accounts }
    }

    fn tree(&self) -> Tree {
        Tree::of(&self.handle, &self.accounts.lock()).unwrap()
    }

    fn id(&self, index: usize) -> ObjectId {
        self.tree().nodes[index].id.unwrap()
    }

    /// The tree after `act`.
    fn after<T>(&mut self, act: impl FnOnce(&mut Handle) -> treefall_engine::Result<T>) -> Tree {
        act(&mut self.handle).unwrap();
        self.tree()
    }
}

#[track_caller]
fn assert_fails<T>(result: Result<T, Violation>, check: Check, cause: &str) {
    let violation = result.err().expect("the check should fail");
    assert_eq!(
        (violation.check, &*violation.cause),
        (check, cause),
        "{}",
        violation.message
    );
}

/// Runs `check` on the sound tree, which it must pass, and then on the one that `damage` leaves.
#[track_caller]
fn broken(
    check: impl Fn(&Tree, &Accounts) -> Result<(), Violation>,
    damage: impl FnOnce(&mut Tree),
) -> Result<(), Violation> {
    let fixture = Fixture::committed();
    let mut tree = fixture.tree();
    assert_eq!(check(&tree, &fixture.accounts.lock()), Ok(()));
    damage(&mut tree);
    check(&tree, &fixture.accounts.lock())
}

fn step<'a>(before: &'a Tree, after: &'a Tree, last_change: &'a LastChange) -> Transition<'a> {
    Transition {
        before,
        after,
        last_change,
        budget: u64::MAX,
        is_set: false,
        now: Duration::ZERO,
    }
}

#[test]
fn order_fails_on_a_key_beyond_a_distant_ancestor() {
    let damage = |tree: &mut Tree| tree.nodes[3].entry.key = Bytes::integer(60);
    let result = broken(|tree, _| order(tree), damage);
    assert_fails(result, Check::Order, "out of order");
}

#[test]
fn heap_fails_on_a_child_that_outranks_its_parent() {
    let damage = |tree: &mut Tree| tree.nodes[LEAF].entry.priority = 3;
    let result = broken(|tree, _| heap(tree), damage);
    assert_fails(result, Check::Heap, "outranked");
}

#[test]
fn model_fails_on_a_wrong_value_and_on_a_wrong_length() {
    let expected = RootContents {
        entries: Fixture::committed().tree().entries(),
        drawn: 0,
    };
    let check = |tree: &Tree, _: &Accounts| model(tree, &expected);
    let damage = |tree: &mut Tree| tree.nodes[LEAF].entry.payload.value.0 = "stale".into();
    assert_fails(broken(check, damage), Check::Model, "contents");
    assert_fails(broken(check, |tree| tree.len += 1), Check::Model, "len");
}

#[test]
fn object_id_fails_on_a_shared_id_a_stale_object_and_a_clean_ancestor() {
    let check =
        |tree: &Tree, accounts: &Accounts| object_id(tree, accounts, &mut Claims::default());
    let shared = |tree: &mut Tree| tree.nodes[RIGHT].id = tree.nodes[LEAF].id;
    assert_fails(broken(check, shared), Check::ObjectId, "shared");
    let stale = |tree: &mut Tree| tree.nodes[LEAF].entry.priority = 0;
    assert_fails(broken(check, stale), Check::ObjectId, "wrong object");
    let dirty = |tree: &mut Tree| {
        (tree.nodes[LEAF].id, tree.nodes[LEAF].residency) = (None, Residency::Dirty)
    };
    assert_fails(broken(check, dirty), Check::ObjectId, "clean ancestor");
}

#[test]
fn child_object_id_fails_where_stored_bytes_name_another_child_or_no_node() {
    let damage = |tree: &mut Tree| tree.nodes[LEFT].children[0] = None;
    let result = broken(child_object_id, damage);
    assert_fails(result, Check::ChildObjectId, "stale reference");

    let mut fixture = Fixture::committed();
    let leaf = fixture.id(LEAF);
    fixture.after(|handle| handle.evict(&Eviction::All));
    fixture.accounts.lock().insert(leaf, [0; 40].into());
    let result = Tree::of(&fixture.handle, &fixture.accounts.lock());
    assert_fails(result, Check::ChildObjectId, "unloadable");
}

#[test]
fn no_dangling_fails_on_a_deleted_child_and_on_each_wrong_queue() {
    let mut fixture = Fixture::committed();
    let (leaf, stray) = (fixture.id(LEAF), ObjectId::new(999, 0).unwrap());
    let queues = |superseded: &[ObjectId], queued: &[ObjectId], durable: &[ObjectId]| {
        let mut claims = Claims::default();
        object_id(&fixture.tree(), &fixture.accounts.lock(), &mut claims)?;
        let durable = durable.iter().copied().collect();
        no_dangling(
            superseded.iter().copied(),
            (queued, &[]),
            &durable,
            &mut claims,
        )
    };
    assert_eq!(queues(&[stray], &[], &[stray]), Ok(()));
    let result = queues(&[], &[leaf], &[]);
    assert_fails(result, Check::NoDangling, "queued while reachable");
    let result = queues(&[stray], &[stray], &[]);
    assert_fails(result, Check::NoDangling, "queued twice");
    let result = queues(&[], &[stray], &[stray]);
    assert_fails(result, Check::NoDangling, "queued while durable");

    fixture.after(|handle| handle.evict(&Eviction::All));
    fixture.accounts.lock().objects.remove(&leaf);
    let result = Tree::of(&fixture.handle, &fixture.accounts.lock());
    assert_fails(result, Check::NoDangling, "deleted");
}

#[test]
fn no_orphans_fails_on_an_object_that_nothing_claims() {
    let check = |tree: &Tree, accounts: &Accounts| {
        let mut claims = Claims::default();
        object_id(tree, accounts, &mut claims).and_then(|()| no_orphans(accounts, &claims))
    };
    let forgotten = |tree: &mut Tree| {
        tree.nodes.pop();
        tree.nodes[TOP].children[1] = None;
    };
    assert_fails(broken(check, forgotten), Check::NoOrphans, "leaked");

    let ids = [1, 2].map(|slot| ObjectId::new(slot, 0).unwrap());
    assert_eq!(at_rest(ids.into_iter(), &IdSet::from_iter(ids)), Ok(()));
    let leaked = at_rest(ids.into_iter(), &IdSet::from_iter([ids[0]]));
    assert_fails(leaked, Check::NoOrphans, "the objects at rest");
}

#[test]
fn walk_memory_fails_on_a_walk_that_hydrates() {
    let mut fixture = Fixture::committed();
    let evicted = fixture.after(|handle| handle.evict(&Eviction::All));
    assert_eq!(
        walk_memory(&step(&evicted, &evicted, &LastChange::Nothing)),
        Ok(())
    );
    let hydrated = fixture.after(|handle| handle.get(&Bytes::integer(20)));
    let result = walk_memory(&step(&evicted, &hydrated, &LastChange::Nothing));
    assert_fails(result, Check::WalkMemory, "should be evicted");
}

#[test]
fn minimal_writes_fails_on_a_needless_dirty_node_and_on_a_needless_write() {
    let mut fixture = Fixture::committed();
    let before = fixture.tree();
    let after = fixture.after(|handle| handle.update(&Bytes::integer(20), Payload::clone));
    let changed = |key| {
        let last_change = LastChange::Changed(vec![Bytes::integer(key)]);
        minimal_writes(&step(&before, &after, &last_change), &mut Vec::new())
    };
    assert_eq!(changed(20), Ok(()));
    assert_fails(changed(70), Check::MinimalWrites, "dirty without need");
    let by_a_read = minimal_writes(
        &step(&before, &after, &LastChange::Nothing),
        &mut Vec::new(),
    );
    assert_fails(by_a_read, Check::MinimalWrites, "id changed");

    let whole_tree = std::mem::take(&mut fixture.accounts.lock().calls);
    let (committed, mut due) = (fixture.after(|handle| handle.persist()), Vec::new());
    minimal_writes(&step(&after, &committed, &LastChange::Committed), &mut due).unwrap();
    let path = std::mem::take(&mut fixture.accounts.lock().calls);
    assert_eq!(
        (due.len(), only_dirty_written(&path, due.clone())),
        (3, Ok(()))
    );
    let result = only_dirty_written(&whole_tree, due.clone());
    assert_fails(result, Check::MinimalWrites, "the objects written");
    let unbatched = Calls {
        unbatched: true,
        ..path
    };
    let result = only_dirty_written(&unbatched, due);
    assert_fails(result, Check::MinimalWrites, "unbatched");
}

#[test]
fn residency_fails_on_a_broken_budget_a_search_that_leaves_nothing_and_a_wrong_victim() {
    let mut fixture = Fixture::committed();
    let (resident, mut uses) = (fixture.tree(), Uses::default());
    let over = Transition {
        budget: 100,
        ..step(&resident, &resident, &LastChange::BudgetSet)
    };
    assert_fails(residency(&over, &uses), Check::Residency, "over budget");

    let evicted = fixture.after(|handle| handle.evict(&Eviction::Subtree(Bytes::integer(70))));
    let searched = LastChange::Searched(vec![TOP, RIGHT]);
    let result = residency(&step(&evicted, &evicted, &searched), &uses);
    assert_fails(result, Check::Residency, "should be in memory");

    let oldest = LastChange::Evicted(Eviction::Oldest(20), 1);
    assert_eq!(
        residency(&step(&resident, &evicted, &oldest), &uses),
        Ok(())
    );
    uses.note(&step(&resident, &resident, &searched));
    let result = residency(&step(&resident, &evicted, &oldest), &uses);
    assert_fails(result, Check::Residency, "not the oldest");
}

#[test]
fn residency_fails_on_a_search_near_the_budget_that_keeps_more_or_less_than_one_node() {
    let mut fixture = Fixture::committed();
    let [leaf, heavy] = [20, 70].map(Bytes::integer);
    let payload = Payload::new(&"x".repeat(2000).as_str().into(), None);
    fixture.after(|handle| handle.insert(&heavy, payload, Some(2)));
    let full = fixture.after(|handle| handle.persist());
    let before = fixture.after(|handle| handle.evict(&Eviction::Subtree(Bytes::integer(30))));
    let both = fixture.after(|handle| handle.get(&leaf));
    let one = fixture.after(|handle| handle.evict(&Eviction::Subtree(leaf.clone())));

    let searched = LastChange::Searched(vec![TOP, LEFT, LEAF]);
    let judge = |after| {
        let near = Transition {
            budget: full.stats.unwrap().resident_bytes(),
            ..step(&before, after, &searched)
        };
        residency(&near, &Uses::default())
    };
    assert_eq!(judge(&one), Ok(()));
    assert_fails(judge(&both), Check::Residency, "should be evicted");
    assert_fails(judge(&before), Check::Residency, "should be in memory");
}
