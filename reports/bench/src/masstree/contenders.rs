//! The MassTree and its peers, as maps from byte strings to numbers. Each call pins or locks by itself.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::sync::RwLock;

use crossbeam_skiplist::SkipMap;
use masstree::RangeBound;
use treefall_engine::masstree::MassTreeIndex;

pub trait Contender: Sync {
    fn get(&self, key: &[u8]) -> Option<u64>;

    fn insert(&self, key: &[u8], value: u64);

    /// Shows `visit` each entry from `start` on, for as long as it returns true.
    fn scan(&self, start: &[u8], visit: impl FnMut(&[u8], u64) -> bool);
}

pub type Ours = MassTreeIndex<u64>;
pub type Crate = masstree::MassTree15Inline<u64>;
pub type Skiplist = SkipMap<Box<[u8]>, u64>;
pub type Locked = RwLock<BTreeMap<Box<[u8]>, u64>>;

impl Contender for Ours {
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.get(key)
    }

    fn insert(&self, key: &[u8], value: u64) {
        self.insert(key, value).expect("the key is short enough");
    }

    fn scan(&self, start: &[u8], mut visit: impl FnMut(&[u8], u64) -> bool) {
        let pinned = self.pin();
        let mut scan = pinned.range(start..);
        while scan
            .next_borrowed()
            .is_some_and(|(key, value)| visit(key, value))
        {}
    }
}

impl Contender for Crate {
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.get(key)
    }

    fn insert(&self, key: &[u8], value: u64) {
        self.insert(key, value);
    }

    fn scan(&self, start: &[u8], visit: impl FnMut(&[u8], u64) -> bool) {
        let (start, end) = (RangeBound::Included(start), RangeBound::Unbounded);
        self.scan(start, end, visit, &self.guard());
    }
}

impl Contender for Skiplist {
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.get(key).map(|entry| *entry.value())
    }

    fn insert(&self, key: &[u8], value: u64) {
        self.insert(key.into(), value);
    }

    fn scan(&self, start: &[u8], mut visit: impl FnMut(&[u8], u64) -> bool) {
        let mut entries = self.range::<[u8], _>((Included(start), Unbounded));
        entries.all(|entry| visit(entry.key(), *entry.value()));
    }
}

impl Contender for Locked {
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.read().unwrap().get(key).copied()
    }

    fn insert(&self, key: &[u8], value: u64) {
        let key = key.into();
        self.write().unwrap().insert(key, value);
    }

    fn scan(&self, start: &[u8], mut visit: impl FnMut(&[u8], u64) -> bool) {
        let map = self.read().unwrap();
        let mut entries = map.range::<[u8], _>((Included(start), Unbounded));
        entries.all(|(key, &value)| visit(key, value));
    }
}
