//! What befalls a simulated disk or store from outside.
//!
//! The runner arms a step's faults in the injector. A [`Medium`] puts each of its calls to that, obeys
//! the ruling, and reports each effect.

use crate::fault::Survival;

/// What the runner can do to a simulated store or disk from outside.
///
/// None of this is a call by the subject, so none of it goes through the injector.
pub trait Medium {
    /// The power fails: each unsynced change meets the fate that `survival` gives it, caches are
    /// lost, and every handle and lock dies.
    fn lose_power(&self, survival: &Survival);

    /// The process dies: every handle and lock dies with it, and unsynced changes stay unsynced.
    fn kill_process(&self);

    /// One unsynced change, chosen by `pick`, reaches the medium by itself.
    fn write_back(&self, pick: u32);

    /// The cache forgets what a failed sync dropped, so that reads show what the medium holds.
    fn drop_cache(&self);

    /// From now on it holds `free_bytes` more than it does, or with `None` any amount. Only a disk
    /// has a capacity.
    fn limit(&self, _free_bytes: Option<u64>) {}

    fn is_limited(&self) -> bool {
        false
    }

    /// One stored bit, chosen by `pick`, flips. Rot is an overlay: the intact bytes are kept, and a
    /// write to the same place clears it. Real files are never damaged.
    fn rot(&self, _pick: u32) {}

    /// Whether rot or a misdirected write still damages anything.
    fn is_damaged(&self) -> bool {
        false
    }

    /// Takes the damage away, as restoring from a copy would.
    fn heal(&self) {}
}
