//! The one place where a subject's own types are hidden, so that all else is compiled only once.

use std::any::Any;

use serde_json::Value;
use strum::VariantNames;
use treefall_disk::Injector;

use super::{Adapter, Profile, Session};
use crate::document::typed;
use crate::engine::plan::{Settings, print};
use crate::{Action, Actor, Draw, Generator, Op, OwnOp, Plan, Step};

/// An [`Adapter`] whose ops are [`OwnOp`]s, and whose settings are plain data.
pub(crate) trait AnyAdapter: Any + Send + Sync {
    fn profile(&self) -> &Profile;
    fn op_names(&self) -> &'static [&'static str];
    fn decode_op(&self, tagged: &Value) -> Result<OwnOp, String>;
    fn admit(&self, step: &Step) -> Result<(), String>;
    fn default_settings(&self) -> Value;
    /// Checks `settings`, and fills in those that it leaves out.
    fn read_settings(&self, settings: &Value) -> Result<Value, String>;
    fn draw_swarm(&self, generator: &mut Generator) -> (Value, Box<dyn Draw<OwnOp>>);
    fn start(&self, plan: &Plan, injector: &Injector) -> Box<dyn Session>;
}

/// A workload whose ops are of the type `O`.
struct TypedWorkload<O>(Box<dyn Draw<O>>);

impl<O: Op> Draw<OwnOp> for TypedWorkload<O> {
    fn bulk_load(&self, generator: &mut Generator) -> Vec<Action> {
        Vec::from_iter(self.0.bulk_load(generator).into_iter().map(Action::erased))
    }

    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action {
        self.0.next(actor, generator).erased()
    }
}

impl<A: Adapter> AnyAdapter for A {
    fn profile(&self) -> &Profile {
        Adapter::profile(self)
    }

    fn op_names(&self) -> &'static [&'static str] {
        A::Op::VARIANTS
    }

    fn decode_op(&self, tagged: &Value) -> Result<OwnOp, String> {
        typed::<A::Op>(tagged).map(OwnOp::new)
    }

    fn admit(&self, step: &Step) -> Result<(), String> {
        let typed = |op: OwnOp| op.typed::<A::Op>().clone();
        let (action, faults) = (step.action.clone().map_own(typed), step.faults.clone());
        if let Action::Own(op) = &action {
            op.validate()?;
        }
        Adapter::admit(self, &Step { action, faults })
    }

    fn default_settings(&self) -> Value {
        print::value(&A::Settings::default())
    }

    fn read_settings(&self, settings: &Value) -> Result<Value, String> {
        let settings: A::Settings = typed(settings)?;
        settings.validate().and(self.admit_settings(&settings))?;
        Ok(print::value(&settings))
    }

    fn draw_swarm(&self, generator: &mut Generator) -> (Value, Box<dyn Draw<OwnOp>>) {
        let (settings, workload) = Adapter::draw_swarm(self, generator);
        let workload = TypedWorkload(Box::new(workload));
        (print::value(&settings), Box::new(workload))
    }

    fn start(&self, plan: &Plan, injector: &Injector) -> Box<dyn Session> {
        let settings = typed(&plan.settings).expect("a Plan's settings have been read");
        Adapter::start(self, settings, plan.plant, injector)
    }
}

/// What a session and its oracle knew at one moment.
pub(crate) struct Checkpoint {
    session: Box<dyn Any>,
    oracle: Box<dyn Any>,
}

impl dyn Session {
    pub(super) fn checkpoint(&mut self) -> Checkpoint {
        let (session, oracle) = (self.save(), self.oracle().save());
        Checkpoint { session, oracle }
    }

    /// Goes back to a moment between two checkpoints, at which any commit of either may be durable.
    pub(super) fn rewind(&mut self, before: &Checkpoint, after: &Checkpoint) {
        self.restore(&*after.session);
        self.oracle().rewind(&*before.oracle, &*after.oracle);
    }
}
