//! The contents of a Plan, in the types of its subject.

use serde::{Deserialize, Serialize};

use super::{LifeOp, MapOp, Op};
use crate::fault::Fault;
use crate::subject::{Adapter, Flaw};

/// Settings and steps. Any subsequence of the steps is valid too.
pub(crate) struct Script<A: Adapter> {
    /// What the Plan shows, in a line.
    pub title: Option<String>,
    pub plant: Option<Flaw>,
    pub settings: A::Settings,
    pub steps: Vec<Step<A::Op>>,
}

/// One action, and the faults that lie in wait for it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Step<O> {
    pub action: Action<O>,
    pub faults: Vec<Fault>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Action<O> {
    Life(LifeOp),
    Map(MapOp),
    /// An operation of the subject's own.
    Own(O),
}

impl<A: Adapter> Script<A> {
    pub(crate) fn with_steps(&self, steps: Vec<Step<A::Op>>) -> Self {
        Self {
            title: self.title.clone(),
            plant: self.plant,
            settings: self.settings.clone(),
            steps,
        }
    }

    /// Drops the written expectations from step `first` on, since an added fault may falsify them.
    pub(crate) fn lapse_from(&mut self, first: usize) {
        let later = self.steps.split_off(first.min(self.steps.len()));
        self.steps.extend(later.into_iter().filter_map(|step| {
            let action = match step.action {
                Action::Map(op) => Action::Map(op.unexpecting()?),
                Action::Own(op) => Action::Own(op.unexpecting()?),
                life => life,
            };
            Some(Step { action, ..step })
        }));
    }
}

impl<A: Adapter> Clone for Script<A> {
    fn clone(&self) -> Self {
        self.with_steps(self.steps.clone())
    }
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
