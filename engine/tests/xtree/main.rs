//! The X-tree through its public interface, at sizes that the simulator does not reach.

mod durable;
mod format;
mod queries;
mod refusals;
mod support;
mod transactions;
mod types;
