//! What the Treefall harness needs to look inside an engine. Nothing here is a stable interface.

use std::collections::BTreeMap;

pub use crate::art::inspect as art;
pub use crate::hooks::{Bug, Hooks, Probe};
pub use crate::locks::{LockId, Locks, StdLocks};
pub use crate::masstree::inspect as masstree;
pub use crate::reclaim::{Garbage, Pointer, Reclaiming};
use crate::store::{FileStore, ObjectId, ObjectStore, file};
pub use crate::threads::{Threads, Word};
pub use crate::treap::persistent::inspect::{
    LinkView, TreeView, decode_node, inspect_map, inspect_set, priorities_drawn,
};
use crate::volume::catalog::Catalog;
pub use crate::volume::object::seal;
use crate::volume::object::{Object, ObjectKind};
pub use crate::xtree::inspect as xtree;
use crate::{Result, Root, Volume, treap, volume};

/// The probes of the treap and of the volume under it.
pub const TREAP_PROBES: &[Probe] = &[
    treap::probes::ROTATION_ACROSS_EVICTED,
    treap::probes::WALK_CHANGED_EVICTED,
    treap::probes::PERSIST_WITH_EVICTED_CHILD,
    treap::probes::BUDGET_EVICTED_OLDEST,
    treap::probes::BUDGET_FULL_OF_DIRTY,
    treap::probes::BLOB_CHANGED_OWNER,
    volume::probes::COMMIT_ABANDONED,
];

/// The probes that only a store which refuses runs, fails deletes and leaves orphans can reach.
pub const UNTIDY_STORE_PROBES: &[Probe] = &[
    volume::probes::BATCH_FALLBACK,
    volume::probes::DELETE_DEFERRED,
    volume::probes::ORPHAN_RECLAIMED,
];

/// The probes of the file store.
pub const FILE_STORE_PROBES: &[Probe] = &[
    file::probes::COMMIT_IN_ONE_WRITE,
    file::probes::COMMIT_SPILLED,
    file::probes::COMMIT_OUTGREW_JOURNAL,
    file::probes::TABLE_PAGED,
    file::probes::SPACE_REUSED,
    file::probes::OBJECTS_MOVED,
    file::probes::CHECKPOINT_UNDER_SNAPSHOT,
    file::probes::FILE_SHRANK,
    file::probes::COMMIT_DISCARDED,
    file::probes::TAIL_REWRITTEN,
    file::probes::HEADER_REPAIRED,
];

/// Gives a file store that is not open yet these hooks.
pub fn hook_file_store(mut store: FileStore, hooks: Hooks) -> FileStore {
    store.hooks = hooks;
    store
}

/// Opens a volume with these hooks, and with the locks `L`.
pub fn open_volume<L: Locks>(store: impl ObjectStore, hooks: Hooks) -> Result<Volume<L>> {
    Volume::start(Box::new(store), hooks)
}

/// The ids that `volume` has queued for deletion, and those that it has reserved.
pub fn unsettled<L: Locks>(volume: &Volume<L>) -> Result<(Vec<ObjectId>, Vec<ObjectId>)> {
    volume.unsettled()
}

/// The roots in a store's record.
pub fn decode_roots(record: &[u8]) -> Result<BTreeMap<String, Root>> {
    Ok(Catalog::decode(record)?.roots)
}

/// The objects that the object `id` refers to, whatever its kind.
pub fn decode_references(id: ObjectId, bytes: &[u8]) -> Result<Vec<ObjectId>> {
    Ok(Object::parse(id, bytes)?.references().collect())
}

/// The contents of the blob stored under `id`.
pub fn decode_blob(id: ObjectId, bytes: &[u8]) -> Result<&[u8]> {
    Object::parse(id, bytes)?.body(ObjectKind::Blob)
}
