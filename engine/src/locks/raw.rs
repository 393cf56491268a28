//! A reader-writer lock in one word. Only a thread that has to wait goes to the [queue](super::queue).

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::held::{Access, Claim, LockId, Owner};
use super::{Locks, Word, queue};
use crate::{Error, Result};

/// Whoever leaves the lock free must wake the threads that wait for it.
pub(super) const HAS_SLEEPERS: u64 = 1;
/// A new reader must join the queue.
pub(super) const READERS_QUEUE: u64 = 2;
/// A new writer must join the queue.
pub(super) const WRITERS_QUEUE: u64 = 4;
/// These three bits change only under the queue's mutex.
const FLAGS: u64 = HAS_SLEEPERS | READERS_QUEUE | WRITERS_QUEUE;
const ONE_WRITER: u64 = 8;
/// The bits from this one up count the readers.
const ONE_READER: u64 = 16;

impl Access {
    #[inline]
    fn one_holder(self) -> u64 {
        match self {
            Self::Read => ONE_READER,
            Self::Write => ONE_WRITER,
        }
    }

    /// The bits that count the holders who keep this access out.
    #[inline]
    fn rivals(self) -> u64 {
        match self {
            Self::Read => ONE_WRITER,
            Self::Write => !FLAGS,
        }
    }

    #[inline]
    fn must_queue(self) -> u64 {
        match self {
            Self::Read => READERS_QUEUE,
            Self::Write => WRITERS_QUEUE,
        }
    }
}

pub(crate) struct RawLock<L: Locks> {
    id: LockId,
    word: L::Word,
}

impl<L: Locks> RawLock<L> {
    pub(super) fn new() -> Self {
        Self {
            id: LockId::new(),
            word: L::Word::default(),
        }
    }

    pub(crate) fn id(&self) -> LockId {
        self.id
    }

    #[inline]
    pub(super) fn claim(&self, access: Access) -> Claim {
        let lock = self.id;
        Claim { lock, access }
    }

    /// Waits for the lock, for a guard. If this thread has [taken it together](take_together) with
    /// others, it passes to the guard at once.
    #[inline]
    pub(super) fn acquire(&self, access: Access) -> Result<()> {
        let claim = self.claim(access);
        let is_held = L::with_held(|held| match held.find(self.id) {
            None => {
                held.add(claim, Owner::Guard);
                Ok(false)
            }
            Some(entry) if *entry == (claim, Owner::Group) => {
                entry.1 = Owner::Guard;
                Ok(true)
            }
            Some(_) => Err(Error::Reentrant),
        })?;
        if is_held || self.take_unless_queued(access) {
            return Ok(());
        }
        let waited = self.wait(access);
        waited.inspect_err(|_| _ = L::with_held(|held| held.remove(self.id, Owner::Guard)))
    }

    /// Takes the write lock for a guard, if that needs no waiting.
    pub(super) fn try_acquire_write(&self) -> bool {
        let is_taken = self.take_unless_queued(Access::Write);
        if is_taken {
            L::with_held(|held| held.add(self.claim(Access::Write), Owner::Guard));
        }
        is_taken
    }

    /// Undoes [`acquire`](Self::acquire).
    #[inline]
    pub(super) fn release(&self, access: Access) {
        L::with_held(|held| held.remove(self.id, Owner::Guard));
        self.give_up(access);
    }

    #[cold]
    fn wait(&self, access: Access) -> Result<()> {
        for _ in 0..L::SPINS {
            if self.word.load(Relaxed) & access.must_queue() != 0 {
                break;
            }
            if self.take_unless_queued(access) {
                return Ok(());
            }
            std::hint::spin_loop();
        }
        queue::wait_for(&[self], access)
    }

    #[inline]
    fn take_unless_queued(&self, access: Access) -> bool {
        self.take_unless(access, access.rivals() | access.must_queue())
    }

    /// For a thread whose turn in the queue has come.
    pub(super) fn take_in_turn(&self, access: Access) -> bool {
        self.take_unless(access, access.rivals())
    }

    #[inline]
    fn take_unless(&self, access: Access, obstacles: u64) -> bool {
        Word::update(&self.word, |word| {
            (word & obstacles == 0).then(|| word + access.one_holder())
        })
    }

    #[inline]
    fn give_up(&self, access: Access) {
        let word = self.give_up_quietly(access);
        if word & HAS_SLEEPERS != 0 && word & !FLAGS == 0 {
            queue::wake_for(self);
        }
    }

    /// Wakes nobody, and returns the word as it has left it.
    #[inline]
    pub(super) fn give_up_quietly(&self, access: Access) -> u64 {
        self.word.subtract(access.one_holder(), Release) - access.one_holder()
    }

    /// This writes the word even if nothing changes. So either the holder that leaves the lock free
    /// sees the flags, or this thread then sees the lock free.
    pub(super) fn set_flags(&self, flags: u64) {
        Word::update(&self.word, |word| Some(word & !FLAGS | flags));
    }
}

/// Locks that were taken together. Dropping this releases each that has not passed to a guard.
pub(crate) struct Group<'a, L: Locks> {
    locks: &'a [&'a RawLock<L>],
    access: Access,
}

/// Takes all of `locks`, which are distinct, and holds none of them while it waits.
///
/// It waits for whichever is busy and then tries the rest, so that it delays the users of one lock at
/// a time. Only if it keeps losing does it wait in the queues of all.
pub(crate) fn take_together<'a, L: Locks>(
    locks: &'a [&'a RawLock<L>],
    access: Access,
) -> Result<Group<'a, L>> {
    if L::with_held(|held| locks.iter().any(|lock| held.find(lock.id).is_some())) {
        return Err(Error::Reentrant);
    }
    let (mut awaited, mut losses) = (None, 0);
    loop {
        let is_busy = |&at: &usize| Some(at) != awaited && !locks[at].take_unless_queued(access);
        let Some(busy) = (0..locks.len()).find(is_busy) else {
            break;
        };
        let taken = (0..busy).chain(awaited.filter(|&awaited| awaited > busy));
        taken.for_each(|at| locks[at].give_up(access));
        if losses == L::LOSSES_MAX {
            queue::wait_for(locks, access)?;
            break;
        }
        locks[busy].wait(access)?;
        (awaited, losses) = (Some(busy), losses + 1);
    }
    L::with_held(|held| (locks.iter()).for_each(|it| held.add(it.claim(access), Owner::Group)));
    Ok(Group { locks, access })
}

impl<L: Locks> Drop for Group<'_, L> {
    fn drop(&mut self) {
        for lock in self.locks {
            if L::with_held(|held| held.remove(lock.id, Owner::Group)) {
                lock.give_up(self.access);
            }
        }
    }
}
