//! Reader-writer latches whose readers write to no shared cache line.
//!
//! A reader takes a *seat*, which is a word on a cache line of its own, and writes the latch's
//! number there. A writer raises the latch's flag, and then waits until no seat has that number.
//! Each side writes its own word before it reads the other's, with sequential consistency, so at
//! least one of them sees the other. Readers thus scale, although each passes through the root, and
//! they read plain memory: there is no optimistic read to validate.
//!
//! Waiting spins, so a latch is held only for work in memory. A thread that holds a shared latch
//! takes no other.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use crate::locks::Word;
use crate::stable_table::{Position, StableTable};
use crate::threads::Threads;

/// Processors fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Seat<W> {
    ticket: W,
    /// Only the reader in the seat adds to this, so counting takes no other cache line.
    tally: AtomicU64,
}

#[repr(C, align(64))]
struct Latch<T, M, L: Threads> {
    writing: L::Word,
    marks: M,
    witness: L::Witness,
    data: UnsafeCell<T>,
}

// SAFETY: `data` is reached only through the guards, which keep the rules of a reader-writer lock.
// The witness has no contents, and only a model checker that runs on one thread ever touches it.
unsafe impl<T: Send + Sync, M: Sync, L: Threads> Sync for Latch<T, M, L> {}

impl<T: Default, M: Default, L: Threads> Default for Latch<T, M, L> {
    fn default() -> Self {
        Self {
            writing: L::Word::default(),
            marks: M::default(),
            witness: L::Witness::default(),
            data: UnsafeCell::default(),
        }
    }
}

/// A latch for each number below `u32::MAX`, made when it is first used and never moved. Each
/// guards a `T`, and has marks `M` beside it that need no latch.
pub struct Latches<T, M, L: Threads> {
    seats: Box<[Seat<L::Word>]>,
    latches: StableTable<Latch<T, M, L>>,
}

impl<T: Default, M: Default, L: Threads> Default for Latches<T, M, L> {
    fn default() -> Self {
        Self {
            seats: (0..L::seats()).map(|_| Seat::default()).collect(),
            latches: StableTable::default(),
        }
    }
}

impl<T: Default, M: Default, L: Threads> Latches<T, M, L> {
    /// The marks beside a latch.
    #[inline]
    pub fn marks(&self, number: u32) -> &M {
        &self.latches.get(Position::of(number)).marks
    }

    /// How often readers have [counted](Shared::count).
    pub(super) fn tally(&self) -> u64 {
        self.seats.iter().map(|seat| seat.tally.load(Relaxed)).sum()
    }

    /// Waits for shared access.
    #[inline]
    pub fn read(&self, number: u32) -> Shared<'_, T, M, L> {
        let latch = self.latches.get(Position::of(number));
        let (mut choice, mut tries) = (L::usual_seat(0), 0u32);
        loop {
            let seat = &self.seats[choice & (self.seats.len() - 1)];
            if seat.ticket.replace(0, ticket(number)) {
                L::order();
                if latch.writing.load(SeqCst) == 0 {
                    L::witness_read(&latch.witness);
                    return Shared { latch, seat };
                }
                seat.ticket.store(0, Release);
                wait_while::<L>(|| latch.writing.load(Relaxed) != 0);
            } else {
                // Two threads that went on sharing a seat would share its cache line.
                (choice, tries) = (L::usual_seat(1), tries.saturating_add(1));
                L::pause(tries);
            }
        }
    }

    /// Waits for exclusive access. New readers wait from the moment that no other writer does.
    #[inline]
    pub fn write(&self, number: u32) -> Exclusive<'_, T, M, L> {
        let latch = self.latches.get(Position::of(number));
        while !latch.writing.replace(0, 1) {
            wait_while::<L>(|| latch.writing.load(Relaxed) != 0);
        }
        L::order();
        for seat in &self.seats {
            wait_while::<L>(|| seat.ticket.load(SeqCst) == ticket(number));
        }
        L::witness_write(&latch.witness);
        Exclusive {
            latch,
            _borrow: PhantomData,
        }
    }
}

/// What a reader of latch `number` writes in its seat. An empty seat holds zero.
#[inline(always)]
fn ticket(number: u32) -> u64 {
    u64::from(number) + 1
}

#[inline(always)]
fn wait_while<L: Threads>(busy: impl Fn() -> bool) {
    let mut tries = 0u32;
    while busy() {
        tries = tries.saturating_add(1);
        L::pause(tries);
    }
}

/// Shared access to what a latch guards.
pub struct Shared<'a, T, M, L: Threads> {
    latch: &'a Latch<T, M, L>,
    seat: &'a Seat<L::Word>,
}

impl<T, M, L: Threads> Shared<'_, T, M, L> {
    /// Adds one to the [tally](Latches::tally).
    #[inline(always)]
    pub(super) fn count(&self) {
        let tally = &self.seat.tally;
        tally.store(tally.load(Relaxed) + 1, Relaxed);
    }

    pub(super) fn marks(&self) -> &M {
        &self.latch.marks
    }
}

impl<T, M, L: Threads> Deref for Shared<'_, T, M, L> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the flag was down after the seat was taken, so any writer since is still waiting
        // for the seat, and that load acquired what the last writer released.
        unsafe { &*self.latch.data.get() }
    }
}

impl<T, M, L: Threads> Drop for Shared<'_, T, M, L> {
    #[inline(always)]
    fn drop(&mut self) {
        L::witness_read(&self.latch.witness);
        self.seat.ticket.store(0, Release);
    }
}

/// Exclusive access to what a latch guards.
pub struct Exclusive<'a, T, M, L: Threads> {
    latch: &'a Latch<T, M, L>,
    _borrow: PhantomData<&'a mut T>,
}

impl<T, M, L: Threads> Exclusive<'_, T, M, L> {
    pub(super) fn marks(&self) -> &M {
        &self.latch.marks
    }
}

impl<T, M, L: Threads> Deref for Exclusive<'_, T, M, L> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: as in `deref_mut`.
        unsafe { &*self.latch.data.get() }
    }
}

impl<T, M, L: Threads> DerefMut for Exclusive<'_, T, M, L> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard raised the flag, which keeps out other writers and new readers, and
        // then saw each earlier reader leave its seat.
        unsafe { &mut *self.latch.data.get() }
    }
}

impl<T, M, L: Threads> Drop for Exclusive<'_, T, M, L> {
    #[inline(always)]
    fn drop(&mut self) {
        L::witness_write(&self.latch.witness);
        self.latch.writing.store(0, Release);
    }
}
