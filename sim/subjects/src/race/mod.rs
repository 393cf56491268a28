//! Races: several clients in the real engine at once, under a schedule that is part of the Plan.
//!
//! A race is one step. Its clients take turns on shuttle's threads, and can change over at each
//! atomic operation and lock that the engine takes from [`Scheduled`]. [`treefall_core::linearize`] then looks for
//! the orders in which the calls could have taken effect.

mod clients;
mod durable;
mod primitives;
mod quarantine;
mod runner;
mod turns;
mod workload;

pub(crate) use clients::Clients;
pub(crate) use durable::{Durable, Racer};
pub(crate) use primitives::Scheduled;
pub(crate) use runner::{Race, Target};
pub(crate) use turns::point;
pub(crate) use workload::Workload;
