//! The calls of a race, and where each client gives up its turn.

use serde::{Deserialize, Serialize};
use treefall_core::Action;
use treefall_core::linearize::{Kind, Request};

// The judge's work grows exponentially with these.
const CLIENTS_MAX: usize = 6;
const CALLS_MAX: usize = 24;
const YIELDS_MAX: usize = 16;

/// A request, and where its client gives up its turn in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Call {
    #[serde(flatten)]
    pub request: Request,
    /// The client passes this many scheduling points, yields, and does so again with the next. Like
    /// a fault, it belongs to its call, so removing one call leaves the others' as they were.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub yields: Vec<u32>,
}

/// Each client's calls.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Clients(pub(super) Vec<Vec<Call>>);

impl Clients {
    /// One client, with one call.
    pub(crate) fn alone(request: Request) -> Self {
        let yields = Vec::new();
        Self(vec![vec![Call { request, yields }]])
    }

    pub(crate) fn requests(&self) -> impl Iterator<Item = &Request> {
        self.0.iter().flatten().map(|call| &call.request)
    }

    /// Refuses a race that is too large to judge, or that asks what the engine does not offer.
    pub(crate) fn admit(&self, offered: &[(Kind, u32)]) -> Result<(), String> {
        if self.0.len() > CLIENTS_MAX || self.requests().count() > CALLS_MAX {
            return Err(format!(
                "a race may have {CLIENTS_MAX} clients at most, and {CALLS_MAX} calls in all"
            ));
        }
        let mut calls = self.0.iter().flatten();
        if calls.any(|it| it.yields.len() > YIELDS_MAX) {
            return Err(format!("a call may have {YIELDS_MAX} yields at most"));
        }
        let mut kinds = self.requests().map(Kind::from);
        match kinds.find(|kind| offered.iter().all(|(offered, _)| offered != kind)) {
            Some(kind) => Err(format!("this engine's clients cannot `{kind}`")),
            None => Ok(()),
        }
    }

    /// Each call as a step by itself, for the shrinker.
    pub(crate) fn plainer<O>(&self) -> Vec<Action<O>> {
        let plain = self.requests().cloned().filter_map(Request::plainest);
        plain.map(Action::from).collect()
    }

    /// The race with one yield moved. In a smaller tree a call comes to the same place sooner.
    pub(crate) fn retimed<O>(&self, op: fn(Self) -> O) -> Vec<O> {
        let mut all = Vec::new();
        for (client, calls) in self.0.iter().enumerate() {
            for (number, call) in calls.iter().enumerate() {
                let Some(&points) = call.yields.first() else {
                    continue;
                };
                for moved in points.saturating_sub(40)..points.saturating_add(4) {
                    let mut race = self.clone();
                    race.0[client][number].yields[0] = moved;
                    all.push(op(race));
                }
            }
        }
        all
    }
}
