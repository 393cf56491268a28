//! Reclaiming that frees nothing until its structure is dropped, and so can tell of a use after
//! free without committing one.

#![allow(unsafe_code)]

use std::any::Any;
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::atomic::AtomicPtr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use treefall_core::{Check, raise};
use treefall_engine::harness::{Garbage, Reclaiming};

use super::primitives::{Point, Scheduled};
use super::turns;

/// What has been retired, by address, each with how much had been before it.
type Retired = BTreeMap<usize, (usize, Box<dyn Any + Send>)>;

#[derive(Default)]
pub(crate) struct Quarantine(Mutex<Retired>);

impl Quarantine {
    /// How much garbage of the type `G` there is.
    pub(crate) fn count<G: Garbage>(&self) -> usize {
        self.retired().values().filter(|it| it.1.is::<G>()).count()
    }

    fn retired(&self) -> MutexGuard<'_, Retired> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct Pin<'a> {
    quarantine: &'a Quarantine,
    /// A real collector could have freed this many of the retired objects.
    unprotected: usize,
}

// SAFETY: The atomics are the standard library's, and garbage outlives the collector's every pin.
unsafe impl Reclaiming for Scheduled {
    type Pointer = Point<AtomicPtr<()>>;
    type Collector = Quarantine;
    type Pin<'a> = Pin<'a>;

    fn collector() -> Quarantine {
        Quarantine::default()
    }

    fn pin(quarantine: &Quarantine) -> Pin<'_> {
        turns::point();
        Pin {
            quarantine,
            unprotected: quarantine.retired().len(),
        }
    }

    fn retire(pin: &Pin<'_>, garbage: impl Garbage) {
        turns::point();
        let (mut retired, address) = (pin.quarantine.retired(), garbage.address().addr().get());
        if retired.contains_key(&address) {
            std::mem::forget(garbage);
            let message = "expected each object to be retired once; found one retired twice";
            raise(Check::NoDangling.fails("retired twice", message));
        }
        let earlier = retired.len();
        retired.insert(address, (earlier, Box::new(garbage)));
    }

    fn refresh(pin: &mut Pin<'_>) {
        *pin = Self::pin(pin.quarantine);
    }

    fn touch(pin: &Pin<'_>, address: NonNull<()>) {
        let retired = pin.quarantine.retired();
        if (retired.get(&address.addr().get())).is_some_and(|it| it.0 < pin.unprotected) {
            let message = "expected a pin to protect all that its thread reads; found a read of an \
                           object that had been retired before the pin was made";
            raise(Check::NoDangling.fails("use after free", message));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use treefall_core::engine::run::guarded;

    /// It owns nothing.
    struct At(usize);

    impl Garbage for At {
        fn address(&self) -> NonNull<()> {
            NonNull::without_provenance(self.0.try_into().unwrap())
        }

        unsafe fn from_address(address: NonNull<()>) -> Self {
            Self(address.addr().get())
        }
    }

    #[test]
    fn only_a_pin_from_before_the_retiring_may_read_an_object_and_none_may_retire_it_again() {
        let quarantine = Quarantine::default();
        let cause = |misuse: &dyn Fn()| guarded(misuse).err().map(|it| it.cause);
        let early = Scheduled::pin(&quarantine);
        Scheduled::retire(&early, At(8));
        let late = Scheduled::pin(&quarantine);
        let read = |pin, at| cause(&|| Scheduled::touch(pin, At(at).address()));
        assert_eq!((read(&early, 8), read(&late, 16)), (None, None));
        assert_eq!(read(&late, 8).unwrap(), "use after free");
        let again = cause(&|| Scheduled::retire(&late, At(8)));
        assert_eq!(again.unwrap(), "retired twice");
    }
}
