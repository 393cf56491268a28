//! Races: several clients in the real engine at once, under a schedule that is part of the Plan.
//!
//! A race is one step. Its clients take turns on shuttle's threads, and can change over at each
//! atomic operation and lock that the engine takes from [`Scheduled`]. The [`judge`] then looks for
//! the orders in which the calls could have taken effect.

mod durable;
mod history;
mod judge;
mod primitives;
mod quarantine;
mod request;
mod store;
mod transaction;
mod turns;
mod workload;

pub(crate) use durable::{Durable, Racer};
pub(crate) use history::{History, Target};
pub(crate) use judge::{Durability, Judgement};
pub(crate) use primitives::Scheduled;
pub(crate) use request::{Answer, Clients, Contents, Kind, Request};
pub(crate) use store::Yielding;
pub(crate) use workload::Workload;
