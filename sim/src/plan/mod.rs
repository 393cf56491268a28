//! Plans as data: keys, operations, faults and steps, and reading and printing Plan files.

mod bytes;
mod disk_kind;
mod effect;
mod fault;
pub(crate) mod file;
pub(crate) mod limits;
mod ops;
mod parse;
pub(crate) mod print;
mod script;
mod step;
mod survival;

pub(crate) use bytes::{Bytes, hex, unhex};
pub use disk_kind::DiskKind;
pub(crate) use effect::{Effect, Effects, Harm};
pub(crate) use fault::{Aim, Call, Class, Fault, FaultKind};
pub(crate) use limits::Limits;
pub(crate) use ops::{LifeOp, MapOp, Op, bound};
pub(crate) use parse::Document;
pub(crate) use script::{Dialect, PlantedBug, Script, Settings};
pub(crate) use step::{Action, Step};
pub(crate) use survival::{Fate, Keep, Survival, Tear};

/// For `skip_serializing_if`: a Plan leaves out what it need not say.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
