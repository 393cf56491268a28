//! The public handle, each of whose calls pins the tree by itself.

#![allow(unsafe_code)]

use std::fmt;
use std::marker::PhantomData;

use super::tree::Tree;
use super::{Form, Inline, Pinned, Shared};
use crate::hooks::Hooks;
use crate::locks::StdLocks;
use crate::reclaim::Reclaiming;
use crate::unwind::{Panics, drop_and_return};
use crate::{Counters, Result};

/// A map to values of any type. It hands them out as `Arc<V>`, or as `&V` while it is pinned.
pub type MassTree<V, const WIDTH: usize = 15> = Trie<Shared<V>, WIDTH>;

/// A map to [small values](super::InlineValue), which lie in the leaves and are handed out by copy.
///
/// ```
/// use treefall_engine::masstree::MassTreeIndex;
///
/// let counts = MassTreeIndex::new();
/// for word in ["fir", "yew", "fir"] {
///     counts.update(word, |count| Some(count.unwrap_or(0u32) + 1))?;
/// }
/// assert_eq!(counts.get("fir"), Some(2));
/// # Ok::<(), treefall_engine::Error>(())
/// ```
pub type MassTreeIndex<V, const WIDTH: usize = 15> = Trie<Inline<V>, WIDTH>;

/// What [`MassTree`] and [`MassTreeIndex`] both are. Share it by reference, or in an `Arc`.
///
/// A leaf has `WIDTH` entries, from 2 to 15. For another width than 15, start from `default()`.
///
/// Only a key over [`KEY_BYTES_MAX`](super::KEY_BYTES_MAX) makes a call fail, and only one that
/// would insert it. A replaced value is dropped some time later, on any thread that uses the tree.
/// If its destructor panics, so does the call that was dropping it, after it has taken effect.
pub struct Trie<F: Form, const WIDTH: usize = 15, T: Reclaiming = StdLocks> {
    pub(super) tree: Tree<T, WIDTH>,
    form: PhantomData<F>,
}

impl<F: Form> Trie<F> {
    /// An empty map.
    pub fn new() -> Self {
        Self::default()
    }
}

impl<F: Form, const WIDTH: usize, T: Reclaiming> Trie<F, WIDTH, T> {
    pub(super) fn hooked(hooks: Hooks) -> Self {
        Self {
            tree: Tree::new(hooks),
            form: PhantomData,
        }
    }

    /// Pins the tree for several calls, which then lend values out, and for scans.
    #[inline(always)]
    pub fn pin(&self) -> Pinned<'_, F, WIDTH, T> {
        Pinned::new(self)
    }

    /// How many keys there are. It may not yet count a write that has still to return.
    pub fn len(&self) -> usize {
        self.tree.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Its `memory_bytes` are those of the tree's nodes. What a long key or a shared value keeps on
    /// the heap comes on top. A tree in memory has no log, file or cache, so the rest are zero.
    pub fn counters(&self) -> Counters {
        Counters {
            memory_bytes: self.tree.node_bytes(),
            ..Counters::default()
        }
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<F::Owned> {
        let pinned = self.pin();
        let value = pinned.find(key.as_ref()).map(|it| it.share());
        drop_and_return(pinned, value)
    }

    /// Whether `key` has a value.
    #[inline]
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> bool {
        self.pin().contains_key(key)
    }

    /// Sets the value of `key`, and returns the one that it had.
    #[inline]
    pub fn insert(&self, key: impl AsRef<[u8]>, value: F::Value) -> Result<Option<F::Owned>> {
        let pinned = self.pin();
        let old = pinned.set(key.as_ref(), value)?.map(|it| it.share());
        Ok(drop_and_return(pinned, old))
    }

    /// Removes `key`, and returns the value that it had.
    #[inline]
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Option<F::Owned> {
        let pinned = self.pin();
        let old = pinned.unset(key.as_ref()).map(|it| it.share());
        drop_and_return(pinned, old)
    }

    /// The value of `key`, which is what `make` gives if it had none.
    ///
    /// Of threads that race to insert, each may call its `make`, and all get the one value that won.
    pub fn get_or_insert_with(
        &self,
        key: impl AsRef<[u8]>,
        make: impl FnOnce() -> F::Value,
    ) -> Result<F::Owned> {
        let pinned = self.pin();
        let value = pinned.find_or_set(key.as_ref(), make)?.share();
        Ok(drop_and_return(pinned, value))
    }

    /// Atomically replaces the value of `key` by what `change` makes of it, and returns the one that
    /// it had. For either, `None` is no value.
    ///
    /// `change` runs with no lock held, so it may use the tree, or panic. It runs again if the value
    /// changed meanwhile.
    pub fn update(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnMut(Option<F::Ref<'_>>) -> Option<F::Value>,
    ) -> Result<Option<F::Owned>> {
        let pinned = self.pin();
        let old = pinned.change(key.as_ref(), change)?.map(|it| it.share());
        Ok(drop_and_return(pinned, old))
    }
}

impl<F: Form, const WIDTH: usize, T: Reclaiming> Default for Trie<F, WIDTH, T> {
    fn default() -> Self {
        Self::hooked(Hooks::default())
    }
}

impl<F: Form, const WIDTH: usize, T: Reclaiming> Drop for Trie<F, WIDTH, T> {
    fn drop(&mut self) {
        let mut panics = Panics::default();
        // SAFETY: The tree is not used again, and it owns each value that is in it.
        unsafe { self.tree.destroy(|raw| panics.catch(|| F::dispose(raw))) };
        panics.resume();
    }
}

impl<F: Form, const WIDTH: usize, T: Reclaiming> fmt::Debug for Trie<F, WIDTH, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MassTree")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
