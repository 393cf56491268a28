//! One step of a Plan.

use std::any::Any;
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem::discriminant;
use std::sync::Arc;

use serde_json::Value;
use treefall_disk::fault::Fault;

use super::print::{self, Inline};
use super::{LifeOp, MapOp, Op};
use crate::Io;

/// One action, and the faults that wait for its calls.
#[derive(Clone, PartialEq)]
pub struct Step<O = OwnOp> {
    pub action: Action<O>,
    pub faults: Vec<Fault>,
}

/// A subject writes `O` as its own type of operation. The harness sees only [`OwnOp`].
#[derive(Clone, Debug, PartialEq)]
pub enum Action<O = OwnOp> {
    Life(LifeOp),
    Map(MapOp),
    Own(O),
}

/// An operation of one subject's own, with its type hidden.
#[derive(Clone)]
pub struct OwnOp(pub(crate) Arc<dyn AnyOp>);

/// An [`Op`] of any type.
pub(crate) trait AnyOp: Any + Send + Sync {
    fn io(&self) -> Io;
    fn plainer(&self) -> Vec<Action>;
    fn retimed(&self) -> Vec<Action>;
    fn tagged(&self) -> Value;
    /// The same for ops of the same name.
    fn variant(&self) -> u64;
    fn without_expectations(&self) -> Option<OwnOp>;
}

impl<O: Op> AnyOp for O {
    fn io(&self) -> Io {
        Op::io(self)
    }

    fn plainer(&self) -> Vec<Action> {
        Vec::from_iter(Op::plainer(self.clone()).into_iter().map(Action::erased))
    }

    fn retimed(&self) -> Vec<Action> {
        Vec::from_iter(Op::retimed(self).into_iter().map(Action::own))
    }

    fn tagged(&self) -> Value {
        print::value(self)
    }

    fn variant(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(discriminant(self))
    }

    fn without_expectations(&self) -> Option<OwnOp> {
        self.clone().without_expectations().map(OwnOp::new)
    }
}

impl OwnOp {
    pub fn new(op: impl Op) -> Self {
        Self(Arc::new(op))
    }

    pub fn typed<O: Op>(&self) -> &O {
        let op: &dyn Any = &*self.0;
        op.downcast_ref()
            .expect("a Plan has only its subject's ops")
    }
}

impl PartialEq for OwnOp {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.tagged() == other.0.tagged()
    }
}

impl<O> Action<O> {
    pub(crate) fn map_own<P>(self, convert: impl FnOnce(O) -> P) -> Action<P> {
        match self {
            Self::Life(op) => Action::Life(op),
            Self::Map(op) => Action::Map(op),
            Self::Own(op) => Action::Own(convert(op)),
        }
    }
}

impl<O: Op> Action<O> {
    pub(crate) fn erased(self) -> Action {
        self.map_own(OwnOp::new)
    }
}

impl Action {
    pub fn own(op: impl Op) -> Self {
        Self::Own(OwnOp::new(op))
    }

    pub(crate) fn io(&self) -> Io {
        match self {
            Self::Life(op) => Op::io(op),
            Self::Map(op) => Op::io(op),
            Self::Own(op) => op.0.io(),
        }
    }
}

impl Step {
    /// The same faults, for another action.
    pub(crate) fn with_action(&self, action: Action) -> Self {
        let faults = self.faults.clone();
        Self { action, faults }
    }

    /// The name of its op, and the table of that op's fields.
    fn op(&self) -> (String, Value) {
        let tagged = match &self.action {
            Action::Life(op) => print::value(op),
            Action::Map(op) => print::value(op),
            Action::Own(op) => op.0.tagged(),
        };
        let op = print::fields(tagged).into_iter().next();
        op.expect("an op is a name with a table of fields")
    }

    pub(crate) fn op_name(&self) -> String {
        self.op().0
    }

    /// The table that a Plan file has for it.
    pub(crate) fn to_value(&self) -> Value {
        let (name, fields) = self.op();
        let faults = (!self.faults.is_empty()).then(|| print::value(&self.faults));
        let op = [("op".to_owned(), name.into())].into_iter();
        op.chain(print::fields(fields))
            .chain(faults.map(|faults| ("faults".to_owned(), faults)))
            .collect()
    }

    /// `None` if the step is nothing but an expectation.
    pub fn without_expectations(self) -> Option<Self> {
        let action = match self.action {
            Action::Map(op) => Action::Map(op.without_expectations()?),
            Action::Own(op) => Action::Own(op.0.without_expectations()?),
            life => life,
        };
        Some(Self { action, ..self })
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Inline(&self.to_value()).fmt(f)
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
