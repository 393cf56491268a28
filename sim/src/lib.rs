//! Deterministic crash simulation and verification for storage engines.

mod digest;
pub mod disk;
mod fault;
