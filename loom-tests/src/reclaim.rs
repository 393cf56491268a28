//! Loom's atomic pointers, and a collector that frees nothing until it is dropped.

#![allow(unsafe_code)]

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use loom::sync::atomic::AtomicPtr;
use treefall_engine::harness::{Garbage, Pointer, Reclaiming};

use crate::LoomLocks;
use crate::threads::weakened;

/// A pointer at which loom can switch threads, and from which it can read a stale value.
#[derive(Default)]
pub struct LoomPointer(AtomicPtr<()>);

impl Pointer for LoomPointer {
    fn load(&self, order: Ordering) -> *mut () {
        self.0.load(weakened(order))
    }

    fn store(&self, value: *mut (), order: Ordering) {
        self.0.store(value, weakened(order));
    }
}

/// The standard library's lock, so that retiring orders nothing that loom can see.
type Retired = Mutex<Vec<Box<dyn Send>>>;

// SAFETY: Loom's atomics model the standard library's, and garbage outlives the collector's every pin.
unsafe impl Reclaiming for LoomLocks {
    type Pointer = LoomPointer;
    type Collector = Retired;
    type Pin<'a> = &'a Retired;

    fn collector() -> Retired {
        Retired::default()
    }

    fn pin(collector: &Retired) -> &Retired {
        collector
    }

    fn retire(pin: &&Retired, garbage: impl Garbage) {
        pin.lock().unwrap().push(Box::new(garbage));
    }

    fn refresh(_: &mut &Retired) {}
}
