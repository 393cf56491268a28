//! The public handles on a subject and on a Plan, which erase the subject's types.

mod plan;
mod subject;

pub use plan::Plan;
pub use subject::Subject;
pub(crate) use subject::{find, folder_name};
