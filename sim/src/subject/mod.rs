//! What the runner, the scheduler and the shrinker know of an engine.

mod adapter;
mod profile;

pub(crate) use adapter::{Adapter, Cause, Halt, Io, Reply, Session, Settings};
pub(crate) use profile::{Flaw, MediumKind, Profile};
