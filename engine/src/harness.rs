//! What the Treefall harness needs to look inside an engine. Nothing here is a stable interface.

use std::collections::BTreeMap;

pub use crate::art::inspect as art;
pub use crate::hooks::{Bug, Hooks, Probe};
pub use crate::locks::{Held, Locks, Queue, StdLocks, Word};
pub use crate::masstree::inspect as masstree;
pub use crate::reclaim::{Garbage, Pointer, Reclaiming};
pub use crate::store::file::probes::ALL as FILE_STORE_PROBES;
use crate::store::{FileStore, ObjectId, ObjectStore};
pub use crate::threads::Threads;
pub use crate::treap::persistent::inspect::{
    LinkView, TreeView, decode_node, inspect_map, inspect_set, priorities_drawn,
};
pub use crate::treap::probes::ALL as TREAP_PROBES;
use crate::volume::catalog::Catalog;
pub use crate::volume::object::seal;
use crate::volume::object::{Object, ObjectKind};
pub use crate::volume::probes::ALL as VOLUME_PROBES;
pub use crate::xtree::inspect as xtree;
use crate::{BlobId, Result, Root, Volume, volume};

/// The one probe of a volume that needs no store which refuses runs, fails deletes or leaves orphans.
pub const TIDY_VOLUME_PROBES: &[Probe] = &[volume::probes::COMMIT_ABANDONED];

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

/// A record in which `edit` has had each root's count of entries and its engine's state.
pub fn edit_roots(record: &[u8], edit: impl Fn(&mut u64, &mut Vec<u8>)) -> Result<Vec<u8>> {
    let mut catalog = Catalog::decode(record)?;
    for root in catalog.roots.values_mut() {
        edit(&mut root.entries, &mut root.engine_state);
    }
    Ok(catalog.encode())
}

/// The object at the top of a structure, or `None` if it is empty.
pub fn root_object(root: &Root) -> Option<ObjectId> {
    root.object()
}

/// The object that holds a blob.
pub fn blob_object(blob: BlobId) -> ObjectId {
    blob.object()
}

/// The objects that the object `id` refers to, whatever its kind.
pub fn decode_references(id: ObjectId, bytes: &[u8]) -> Result<Vec<ObjectId>> {
    Ok(Object::parse(id, bytes)?.references().collect())
}

/// The contents of the blob stored under `id`.
pub fn decode_blob(id: ObjectId, bytes: &[u8]) -> Result<&[u8]> {
    Object::parse(id, bytes)?.body(ObjectKind::Blob)
}
