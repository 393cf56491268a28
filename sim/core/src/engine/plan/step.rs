//! One step of a Plan. `O` is the type of its subject's own operations.

use serde::{Deserialize, Serialize};
use treefall_disk::fault::Fault;

use super::{LifeOp, MapOp};

/// One action, and the faults that lie in wait for it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step<O> {
    pub action: Action<O>,
    pub faults: Vec<Fault>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action<O> {
    Life(LifeOp),
    Map(MapOp),
    /// An operation of the subject's own.
    Own(O),
}

impl<O> From<Action<O>> for Step<O> {
    fn from(action: Action<O>) -> Self {
        Self {
            action,
            faults: Vec::new(),
        }
    }
}

impl<O> From<LifeOp> for Action<O> {
    fn from(op: LifeOp) -> Self {
        Self::Life(op)
    }
}

impl<O> From<MapOp> for Action<O> {
    fn from(op: MapOp) -> Self {
        Self::Map(op)
    }
}
