//! What callbacks are shown, and what they answer.

use super::Priority;
use crate::BlobId;

/// One node of a treap. In a set the payload is `()`.
#[derive(Debug)]
pub struct Entry<'a, K, V = ()> {
    pub(super) key: &'a K,
    pub(super) payload: &'a V,
    pub(super) priority: Priority,
}

impl<'a, K, V> Entry<'a, K, V> {
    /// The key.
    pub fn key(self) -> &'a K {
        self.key
    }

    /// The payload.
    pub fn payload(self) -> &'a V {
        self.payload
    }

    /// The priority.
    pub fn priority(self) -> Priority {
        self.priority
    }
}

impl<K, V> Clone for Entry<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Entry<'_, K, V> {}

/// Which of two treaps hold a key.
#[derive(Debug)]
pub enum Comparison<'a, K, V = (), W = ()> {
    /// Only the treap whose method was called.
    OnlyInThis(Entry<'a, K, V>),
    /// Both, with this one's entry first.
    InBoth(Entry<'a, K, V>, Entry<'a, K, W>),
    /// Only the treap that was the argument.
    OnlyInOther(Entry<'a, K, W>),
}

impl<'a, K, V, W> Comparison<'a, K, V, W> {
    /// The key.
    pub fn key(&self) -> &'a K {
        match self {
            Self::OnlyInThis(entry) | Self::InBoth(entry, _) => entry.key,
            Self::OnlyInOther(entry) => entry.key,
        }
    }

    pub(super) fn of(
        this: Option<Entry<'a, K, V>>,
        other: Option<Entry<'a, K, W>>,
    ) -> Option<Self> {
        match (this, other) {
            (Some(this), Some(other)) => Some(Self::InBoth(this, other)),
            (Some(this), None) => Some(Self::OnlyInThis(this)),
            (None, other) => other.map(Self::OnlyInOther),
        }
    }
}

/// What a mutating walk should do with the entry that its callback has just seen.
///
/// An edit is applied whole, or fails and changes nothing.
#[derive(Debug)]
#[must_use]
pub struct Edit<V = ()> {
    pub(super) remove: bool,
    pub(super) payload: Option<V>,
    pub(super) priority: Option<Priority>,
    pub(super) trash: Vec<BlobId>,
}

impl<V> Edit<V> {
    /// Keeps the entry. On its own this changes nothing, and leaves nothing to write.
    pub fn keep() -> Self {
        Self {
            remove: false,
            payload: None,
            priority: None,
            trash: Vec::new(),
        }
    }

    /// Removes the entry. Any new payload or priority is then ignored.
    pub fn remove() -> Self {
        Self {
            remove: true,
            ..Self::keep()
        }
    }

    /// Replaces the payload.
    pub fn payload(mut self, payload: V) -> Self {
        self.payload = Some(payload);
        self
    }

    /// Changes the priority.
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = Some(priority);
        self
    }

    /// Gives up a blob for good. It is deleted after the next durable commit, since until then the
    /// durable root may still reach it. The edit fails if any entry still owns it afterwards.
    ///
    /// An in-memory treap has no blobs, and ignores this.
    pub fn trash(mut self, blob: BlobId) -> Self {
        self.trash.push(blob);
        self
    }
}
