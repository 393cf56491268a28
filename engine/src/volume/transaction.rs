//! Transactions: lock some structures, let the caller change them, and commit or roll back.
//!
//! A structure's part in a transaction holds its write lock, and rolls back when it is dropped
//! unless it has heard that it was committed. So an error, a panic and a failed commit all end alike.

use std::borrow::BorrowMut;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::commit::{self, Prepared, Warrant};
use super::{Persist, Volume};
use crate::locks::{Access, Locks, take_together};
use crate::{Error, Result};

/// The structures of one [transaction](Volume::transaction).
///
/// | These | give the closure |
/// |---|---|
/// | `&PersistentTreapMap` | [`&mut MapTransaction`](crate::treap::MapTransaction) |
/// | `&PersistentTreapSet` | [`&mut SetTransaction`](crate::treap::SetTransaction) |
/// | `&DurableXTree` | [`&mut xtree::Transaction`](crate::xtree::Transaction) |
/// | A tuple of up to eight of those | a tuple, in the same order |
/// | An array or a slice of one kind | an array or a slice, in the same order |
///
/// Only this crate implements it.
pub trait Transact: Members<<Self as Transact>::Transaction> {
    /// What the closure is lent.
    type Transaction: ?Sized;
}

/// Tells one transaction from every other in the process. Only a transaction can make one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionId(u64);

impl TransactionId {
    fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// A structure under the write lock of a transaction.
pub trait Part: Prepared {
    /// The transaction that began it.
    fn transaction(&self, warrant: &Warrant) -> TransactionId;
}

/// A reference to one structure that can be in a transaction.
pub trait Member {
    type Part: Part;

    fn structure(&self, warrant: &Warrant) -> &dyn Persist;

    fn begin(&self, transaction: TransactionId) -> Result<Self::Part>;
}

/// Any number of [`Member`]s, whose parts are lent out as `T`.
pub trait Members<T: ?Sized> {
    type Parts: BorrowMut<T>;

    fn structures(&self, warrant: &Warrant) -> Vec<&dyn Persist>;

    fn begin_all(&self, transaction: TransactionId) -> Result<Self::Parts>;

    fn each<'p>(parts: &'p mut Self::Parts, warrant: &Warrant) -> Vec<&'p mut dyn Part>;
}

impl<L: Locks> Volume<L> {
    /// Lets `body` read and change `structures`, and then commits all of its changes or none.
    ///
    /// If `body` returns `Ok`, the structures are committed as by [`persist`](Self::persist), with
    /// any changes that they had before. If it returns `Err` or panics, or the commit fails, each
    /// goes back to how it was when the transaction began. That needs no I/O, and cannot fail.
    ///
    /// ```
    /// use treefall_engine::treap::{Options, PersistentTreapMap, PersistentTreapSet};
    /// use treefall_engine::{Error, Volume, store::MemoryStore};
    ///
    /// let volume = Volume::with_store(MemoryStore::new())?;
    /// let seats = PersistentTreapMap::open_in(&volume, "seats", Options::new())?;
    /// let guests = PersistentTreapSet::open_in(&volume, "guests", Options::new())?;
    /// let is_booked = volume.transaction((&seats, &guests), |(seats, guests)| {
    ///     let is_free = !seats.contains_key(&12)?;
    ///     if is_free {
    ///         seats.insert(12, 7u64)?;
    ///         guests.insert(7u64)?;
    ///     }
    ///     Ok::<_, Error>(is_free)
    /// })?;
    /// assert!(is_booked && guests.contains(&7)?);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// It holds each structure's write lock throughout, so other threads wait and never see what is
    /// uncommitted. It takes the locks all at once, before `body` runs. If `body` uses a structure
    /// that is not named, that call may give [`Error::Deadlock`].
    ///
    /// # Errors
    ///
    /// A structure that is named twice or is another volume's is [`Error::InvalidInput`], and a
    /// snapshot is [`Error::ReadOnly`]. Inside `body`, a structure's own handle gives
    /// [`Error::Reentrant`]. If `body` swaps what it was lent with what another transaction was lent,
    /// both roll back with [`Error::InvalidInput`].
    ///
    /// After [`Error::Io`] from the commit, reopening the store may show the transaction, whole,
    /// unless a later commit has succeeded. See [`persist`](Self::persist) for a failed sync.
    pub fn transaction<S: Transact, T, E: From<Error>>(
        &self,
        structures: S,
        body: impl FnOnce(&mut S::Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let warrant = &Warrant::new();
        self.check_writable()?;
        let named = structures.structures(warrant);
        let locks = commit::distinct_locks(&self.shared, &named)?;
        if locks.len() < named.len() {
            let cause = "a transaction names the same structure twice";
            return Err(Error::InvalidInput(cause.to_owned()).into());
        }
        let (id, group) = (TransactionId::new(), take_together(&locks, Access::Write)?);
        let mut parts = structures.begin_all(id)?;
        drop(group);
        let result = body(parts.borrow_mut())?;
        let parts = S::each(&mut parts, warrant);
        // Committing another volume's part would write its nodes, and free their ids, in this store.
        if parts.iter().any(|part| part.transaction(warrant) != id) {
            let cause =
                "a structure of this transaction was swapped with one of another transaction";
            return Err(Error::InvalidInput(cause.to_owned()).into());
        }
        let parts = parts.into_iter().map(|part| part as &mut dyn Prepared);
        commit::run_prepared(&self.shared, &mut Vec::from_iter(parts))?;
        Ok(result)
    }
}

impl<M: Member> Transact for M {
    type Transaction = M::Part;
}

impl<M: Member> Members<M::Part> for M {
    type Parts = M::Part;

    fn structures(&self, warrant: &Warrant) -> Vec<&dyn Persist> {
        vec![self.structure(warrant)]
    }

    fn begin_all(&self, transaction: TransactionId) -> Result<M::Part> {
        self.begin(transaction)
    }

    fn each<'p>(part: &'p mut M::Part, _: &Warrant) -> Vec<&'p mut dyn Part> {
        vec![part]
    }
}

impl<M: Member> Transact for &[M] {
    type Transaction = [M::Part];
}

impl<M: Member> Members<[M::Part]> for &[M] {
    type Parts = Vec<M::Part>;

    fn structures(&self, warrant: &Warrant) -> Vec<&dyn Persist> {
        self.iter().map(|it| it.structure(warrant)).collect()
    }

    fn begin_all(&self, transaction: TransactionId) -> Result<Self::Parts> {
        self.iter().map(|it| it.begin(transaction)).collect()
    }

    fn each<'p>(parts: &'p mut Self::Parts, _: &Warrant) -> Vec<&'p mut dyn Part> {
        parts.iter_mut().map(|part| part as _).collect()
    }
}

impl<M: Member, const N: usize> Transact for [M; N] {
    type Transaction = [M::Part; N];
}

impl<M: Member, const N: usize> Members<[M::Part; N]> for [M; N] {
    type Parts = [M::Part; N];

    fn structures(&self, warrant: &Warrant) -> Vec<&dyn Persist> {
        self.iter().map(|it| it.structure(warrant)).collect()
    }

    fn begin_all(&self, transaction: TransactionId) -> Result<Self::Parts> {
        let parts = self.as_slice().begin_all(transaction)?.try_into();
        Ok(parts.ok().expect("each member has begun one part"))
    }

    fn each<'p>(parts: &'p mut Self::Parts, _: &Warrant) -> Vec<&'p mut dyn Part> {
        parts.iter_mut().map(|part| part as _).collect()
    }
}

macro_rules! tuples {
    ($(($($member:ident $index:tt),+))+) => {$(
        impl<$($member: Member),+> Transact for ($($member,)+) {
            type Transaction = ($($member::Part,)+);
        }

        impl<$($member: Member),+> Members<($($member::Part,)+)> for ($($member,)+) {
            type Parts = ($($member::Part,)+);

            fn structures(&self, warrant: &Warrant) -> Vec<&dyn Persist> {
                vec![$(self.$index.structure(warrant)),+]
            }

            fn begin_all(&self, transaction: TransactionId) -> Result<Self::Parts> {
                Ok(($(self.$index.begin(transaction)?,)+))
            }

            fn each<'p>(parts: &'p mut Self::Parts, _: &Warrant) -> Vec<&'p mut dyn Part> {
                vec![$(&mut parts.$index),+]
            }
        }
    )+};
}

tuples! {
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
}
