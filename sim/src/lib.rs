//! Deterministic crash simulation and verification for storage engines.

#[cfg(all(test, feature = "engines"))]
mod conformance;
mod digest;
pub mod disk;
mod fault;
