//! Deterministic crash simulation and verification for storage engines.

mod digest;
mod fault;
