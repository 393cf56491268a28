//! Plans as data: keys, operations, faults and steps, and reading and printing Plan files.

mod bytes;
pub mod file;
pub mod limits;
mod ops;
mod parse;
pub mod print;
mod script;
mod step;

pub use bytes::{Bytes, hex, unhex};
pub use limits::Limits;
pub use ops::{LifeOp, MapOp, Op, bound};
pub use parse::Document;
pub use script::{Dialect, PlantedBug, Script, Settings};
pub use step::{Action, Step};
