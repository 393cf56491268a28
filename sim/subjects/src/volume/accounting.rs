//! The harness's own account of a store: each object as it was written, and each step's calls.
//!
//! Checks read these accounts and never the store, so they use up no fault and see no rot.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, OnceLock};

use treefall_core::{Check, Violation};
use treefall_engine::store::ObjectId;
use treefall_engine::{Root, harness};

/// No check may depend on the order of these: where one reports the first of several, it sorts.
pub(crate) type IdMap<T> = HashMap<ObjectId, T, BuildHasherDefault<IdHasher>>;
pub(crate) type IdSet = HashSet<ObjectId, BuildHasherDefault<IdHasher>>;

#[derive(Default)]
pub(crate) struct IdHasher(u64);

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0 ^ word)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Reads one engine's objects.
pub(crate) trait Decoder: Clone + Default + Send + Sync + 'static {
    type Decoded: Send + Sync;

    fn decode(&self, id: ObjectId, bytes: &[u8]) -> Self::Decoded;

    /// A few words by which a person can tell which object it is.
    fn describe(decoded: &Self::Decoded) -> String;
}

#[derive(Default)]
pub(crate) struct Accounts<D: Decoder> {
    pub decoder: D,
    pub record: Option<Arc<[u8]>>,
    /// What the store held when it opened, with each write since and without each delete.
    pub objects: IdMap<Arc<Object<D>>>,
    /// Since the last check.
    pub calls: Calls<D>,
    /// A sync has failed, so the engine must refuse to write.
    pub poisoned: bool,
    /// The first call that broke the store's contract.
    pub breach: Option<Violation>,
}

#[derive(Default)]
pub(crate) struct Calls<D: Decoder> {
    pub read: Vec<Arc<Object<D>>>,
    pub written: Vec<Arc<Object<D>>>,
    pub freed: Vec<Arc<Object<D>>>,
    pub published: bool,
    /// An id of a run was written by itself.
    pub unbatched: bool,
    pub delete_failed: bool,
}

pub(crate) struct Object<D: Decoder> {
    pub id: ObjectId,
    pub bytes: Arc<[u8]>,
    decoder: D,
    decoded: OnceLock<D::Decoded>,
}

impl<D: Decoder> Accounts<D> {
    pub(crate) fn new(decoder: D) -> Self {
        Self {
            decoder,
            ..Self::default()
        }
    }

    pub(crate) fn insert(&mut self, id: ObjectId, bytes: Arc<[u8]>) -> Arc<Object<D>> {
        let object = Arc::new(Object {
            id,
            bytes,
            decoder: self.decoder.clone(),
            decoded: OnceLock::new(),
        });
        self.objects.insert(id, Arc::clone(&object));
        object
    }

    /// The roots that the record lists.
    pub(crate) fn roots(&self) -> Result<BTreeMap<String, Root>, Violation> {
        let roots = self.record.as_deref().map(harness::decode_roots);
        let roots = roots.unwrap_or(Ok(BTreeMap::new()));
        roots.map_err(|error| Check::Durability.fails("unreadable record", error.to_string()))
    }
}

impl<D: Decoder> Calls<D> {
    /// Whether they can have changed what the store holds.
    pub(crate) fn changed_the_store(&self) -> bool {
        self.published || !self.written.is_empty() || !self.freed.is_empty()
    }
}

impl<D: Decoder> Object<D> {
    pub(crate) fn decoded(&self) -> &D::Decoded {
        (self.decoded).get_or_init(|| self.decoder.decode(self.id, &self.bytes))
    }
}
