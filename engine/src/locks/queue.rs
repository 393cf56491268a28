//! The threads that wait for locks, with the locks that each of them holds.
//!
//! A thread waits for the holders of a lock, and for earlier threads in the queue. It skips the
//! queue if any thread waits for a lock that it holds. So a circle of waiting threads can consist
//! only of waits for holders, and the thread whose arrival would close one finds it here.

use std::sync::Arc;

use super::Locks;
use super::held::{Access, Claim, LockId};
use super::raw::{HAS_SLEEPERS, READERS_QUEUE, RawLock, WRITERS_QUEUE};
use crate::{Error, Result};

/// Every thread that waits for a lock, in order of arrival.
pub struct Queue<L: Locks>(Vec<Waiter<L>>);

struct Waiter<L: Locks> {
    wants: Vec<Claim>,
    holds: Vec<Claim>,
    /// Whether new writers must wait behind this thread. Until then they may take a free lock while
    /// it is waking up, which keeps a busy lock from idling between its holders.
    has_precedence: bool,
    /// Its address also identifies the thread.
    wake_up: Arc<L::Condvar>,
}

fn any_excludes(these: &[Claim], those: &[Claim]) -> bool {
    (these.iter()).any(|this| those.iter().any(|&that| this.excludes(that)))
}

impl<L: Locks> Waiter<L> {
    fn waits_for(&self, holder: &Self) -> bool {
        any_excludes(&self.wants, &holder.holds)
    }

    fn wants(&self, lock: LockId) -> Option<Access> {
        let claim = self.wants.iter().find(|claim| claim.lock == lock)?;
        Some(claim.access)
    }
}

impl<L: Locks> Queue<L> {
    /// A queue in which nobody waits.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Whether `newcomer` would wait, by way of other waiting threads, for itself.
    fn would_deadlock(&self, newcomer: &Waiter<L>) -> bool {
        let mut unvisited = Vec::from_iter(&self.0);
        let mut awaited = vec![newcomer];
        while let Some(waiter) = awaited.pop() {
            if waiter.waits_for(newcomer) {
                return true;
            }
            awaited.extend(unvisited.extract_if(.., |holder| waiter.waits_for(holder)));
        }
        false
    }

    fn has_turn(&self, place: usize) -> bool {
        let waiter = &self.0[place];
        let is_ahead = |earlier: &Waiter<L>| any_excludes(&earlier.wants, &waiter.wants);
        !self.0[..place].iter().any(is_ahead) || self.0.iter().any(|it| it.waits_for(waiter))
    }

    /// Wakes each thread that is `concerned`, if its turn has come.
    fn wake(&self, concerned: impl Fn(&Waiter<L>) -> bool) {
        for (place, waiter) in self.0.iter().enumerate() {
            if concerned(waiter) && self.has_turn(place) {
                L::notify_all(&waiter.wake_up);
            }
        }
    }

    /// The flags that the word of `lock` should have.
    fn flags(&self, lock: LockId) -> u64 {
        self.0.iter().fold(0, |flags, waiter| {
            let Some(access) = waiter.wants(lock) else {
                return flags;
            };
            let flag_if = |condition, flag| if condition { flag } else { 0 };
            flags
                | HAS_SLEEPERS
                | flag_if(access == Access::Write, READERS_QUEUE)
                | flag_if(waiter.has_precedence, WRITERS_QUEUE)
        })
    }

    fn publish(&self, locks: &[&RawLock<L>]) {
        for lock in locks {
            lock.set_flags(self.flags(lock.id()));
        }
    }
}

impl<L: Locks> Default for Queue<L> {
    fn default() -> Self {
        Self::new()
    }
}

/// Waits until it can take all of `locks` at once, and takes them.
#[cold]
pub(super) fn wait_for<L: Locks>(locks: &[&RawLock<L>], access: Access) -> Result<()> {
    let wants = Vec::from_iter(locks.iter().map(|lock| lock.claim(access)));
    let mut holds = L::with_held(|held| held.claims());
    holds.retain(|claim| !wants.contains(claim));
    let wake_up = Arc::new(L::Condvar::default());
    let waiter = Waiter {
        wants: wants.clone(),
        // A thread that holds a lock delays others, and one that wants several is seldom lucky.
        has_precedence: !holds.is_empty() || locks.len() > 1,
        holds,
        wake_up: Arc::clone(&wake_up),
    };
    L::with_queue(|queue| {
        let mut queue = L::lock(queue);
        if queue.would_deadlock(&waiter) {
            return Err(Error::Deadlock);
        }
        queue.0.push(waiter);
        queue.wake(|holder| any_excludes(&wants, &holder.holds));
        let mut losses = 0;
        let place = loop {
            let place = (queue.0.iter()).position(|it| Arc::ptr_eq(&it.wake_up, &wake_up));
            let place = place.expect("only a thread itself leaves the queue");
            queue.0[place].has_precedence |= losses == L::LOSSES_MAX;
            queue.publish(locks);
            if queue.has_turn(place) {
                if take_all_or_none(locks, access) {
                    break place;
                }
                losses = L::LOSSES_MAX.min(losses + 1);
            }
            queue = L::wait(&wake_up, queue);
        };
        queue.0.remove(place);
        queue.publish(locks);
        queue.wake(|next| locks.iter().any(|lock| next.wants(lock.id()).is_some()));
        Ok(())
    })
}

/// The caller has the queue, so no thread can go to sleep because of a lock that is held here for a
/// moment.
fn take_all_or_none<L: Locks>(locks: &[&RawLock<L>], access: Access) -> bool {
    let Some(busy) = locks.iter().position(|lock| !lock.take_in_turn(access)) else {
        return true;
    };
    for lock in &locks[..busy] {
        lock.give_up_quietly(access);
    }
    false
}

/// `lock` has become free. Each thread that this wakes sets [`HAS_SLEEPERS`] again before it sleeps.
#[cold]
pub(super) fn wake_for<L: Locks>(lock: &RawLock<L>) {
    L::with_queue(|queue| {
        let queue = L::lock(queue);
        lock.set_flags(queue.flags(lock.id()) & !HAS_SLEEPERS);
        queue.wake(|waiter| waiter.wants(lock.id()).is_some());
    });
}
