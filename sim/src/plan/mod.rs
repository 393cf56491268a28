//! What Plans are made of, whatever their subject: keys, operations and steps.

mod bytes;
pub(crate) mod file;
pub(crate) mod limits;
mod ops;
pub(crate) mod print;
mod step;

pub(crate) use bytes::Bytes;
pub(crate) use limits::Limits;
pub(crate) use ops::{LifeOp, MapOp, Op};
pub(crate) use step::{Action, Step};

/// For `skip_serializing_if`: a Plan leaves out what it need not say.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
