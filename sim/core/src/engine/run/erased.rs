//! The one place where a subject's own types are hidden, so that all else is compiled only once.

use std::any::Any;
use std::rc::Rc;

use serde_json::Value;
use strum::VariantNames;
use treefall_disk::{Injector, Medium};

use super::{Adapter, EngineProcess, Halt, Io, Profile, Reply, Session};
use crate::document::typed;
use crate::engine::plan::{Settings, print};
use crate::oracle::{Recovered, Rollback};
use crate::{
    Action, Actor, Generator, MapOp, Model, Op, Oracle, OwnOp, Picture, Plan, Step, Tally,
    Violation,
};

/// Draws the next action of an actor, for one seed.
pub(crate) type DrawAction<'a> = Box<dyn FnMut(Actor, &mut Generator) -> Action + 'a>;

/// An [`Adapter`] whose ops are [`OwnOp`]s, and whose settings are plain data.
pub(crate) trait AnyAdapter: Any + Send + Sync {
    fn profile(&self) -> &Profile;
    fn op_names(&self) -> &'static [&'static str];
    fn decode_op(&self, tagged: &Value) -> Result<OwnOp, String>;
    fn admit(&self, step: &Step) -> Result<(), String>;
    fn default_settings(&self) -> Value;
    /// Checks `settings`, and fills in those that it leaves out.
    fn read_settings(&self, settings: &Value) -> Result<Value, String>;
    /// One seed's settings and workload. `preload` draws the steps that come before the bulk load.
    fn draw_swarm(
        &self,
        generator: &mut Generator,
        preload: &mut dyn FnMut(&mut Generator),
    ) -> (Value, Vec<Action>, DrawAction<'_>);
    fn io_of(&self, op: &OwnOp) -> Io;
    fn plainer(&self, action: &Action) -> Vec<Action>;
    fn retimed(&self, op: &OwnOp) -> Vec<Action>;
    fn start(&self, plan: &Plan, injector: &Injector) -> Box<dyn JudgedSession>;
}

fn erased<O: Op>(actions: Vec<Action<O>>) -> Vec<Action> {
    Vec::from_iter(actions.into_iter().map(|it| it.map_own(OwnOp::new)))
}

fn with_type<O: Op>(action: &Action) -> Action<O> {
    action.clone().map_own(|op| op.typed::<O>().clone())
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
        let (action, faults) = (with_type::<A::Op>(&step.action), step.faults.clone());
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

    fn draw_swarm(
        &self,
        generator: &mut Generator,
        preload: &mut dyn FnMut(&mut Generator),
    ) -> (Value, Vec<Action>, DrawAction<'_>) {
        let (settings, mut workload) = Adapter::draw_swarm(self, generator);
        preload(generator);
        let bulk_load = erased(self.draw_bulk_load(&workload, generator));
        let draw = move |actor, generator: &mut Generator| {
            (self.draw_action(&mut workload, actor, generator)).map_own(OwnOp::new)
        };
        (print::value(&settings), bulk_load, Box::new(draw))
    }

    fn io_of(&self, op: &OwnOp) -> Io {
        <A as Adapter>::io_of(op.typed())
    }

    fn plainer(&self, action: &Action) -> Vec<Action> {
        erased(Adapter::plainer(self, &with_type(action)))
    }

    fn retimed(&self, op: &OwnOp) -> Vec<Action> {
        let ops = <A as Adapter>::retimed(op.typed());
        erased(ops.into_iter().map(Action::Own).collect())
    }

    fn start(&self, plan: &Plan, injector: &Injector) -> Box<dyn JudgedSession> {
        let settings = typed(&plan.settings).expect("a Plan's settings have been read");
        let mut oracle = Oracle::default();
        oracle.recovery_is_durable = plan.profile().recovery_is_durable;
        Box::new((
            Adapter::start(self, &settings, plan.plant, injector),
            oracle,
        ))
    }
}

/// What a session and its oracle knew at one moment.
#[derive(Clone)]
pub(crate) struct Checkpoint(Rc<dyn Any>);

/// A [`Session`] together with its oracle.
pub(crate) trait JudgedSession {
    fn medium(&self) -> &dyn Medium;
    fn process(&self) -> Option<&dyn EngineProcess>;
    fn open(&mut self, rollback: Rollback) -> Result<Option<Recovered>, Halt>;
    fn close(&mut self) -> Result<(), Halt>;
    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt>;
    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt>;
    fn end_operation(&mut self, alive: bool);
    fn carry_on(&mut self) -> Result<bool, Violation>;
    fn check(&mut self, is_at_rest: bool, tally: &mut Tally) -> Result<(), Halt>;
    fn key_count(&self) -> usize;
    fn emptying(&self) -> Vec<Action>;
    fn compacting(&self) -> Vec<Action>;
    fn picture(&self) -> Picture;
    fn probes(&self) -> Vec<&'static str>;
    fn checkpoint(&self) -> Checkpoint;
    /// Goes back to a moment between two checkpoints, at which any commit of either may be durable.
    fn rewind(&mut self, before: &Checkpoint, after: &Checkpoint);
}

type Saved<S> = (Box<dyn Fn(&mut S)>, Oracle<<S as Session>::Model>);

impl<S: Session> JudgedSession for (S, Oracle<S::Model>) {
    fn medium(&self) -> &dyn Medium {
        self.0.medium()
    }

    fn process(&self) -> Option<&dyn EngineProcess> {
        self.0.process()
    }

    fn open(&mut self, rollback: Rollback) -> Result<Option<Recovered>, Halt> {
        self.1.rollback = rollback;
        self.0.open(&mut self.1)?;
        Ok(self.1.last_recovery.take())
    }

    fn close(&mut self) -> Result<(), Halt> {
        self.0.close()
    }

    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt> {
        self.0.map_op(op, &mut self.1)
    }

    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt> {
        self.0.own_op(op.typed(), &mut self.1)
    }

    fn end_operation(&mut self, alive: bool) {
        self.1.end_operation(alive);
    }

    fn carry_on(&mut self) -> Result<bool, Violation> {
        self.0.carry_on(&mut self.1)
    }

    fn check(&mut self, is_at_rest: bool, tally: &mut Tally) -> Result<(), Halt> {
        self.0.check(&self.1, tally)?;
        match is_at_rest {
            true => self.0.check_at_rest(&mut self.1, tally),
            false => Ok(()),
        }
    }

    fn key_count(&self) -> usize {
        self.1.live.key_count()
    }

    fn emptying(&self) -> Vec<Action> {
        erased(self.0.emptying(&self.1))
    }

    fn compacting(&self) -> Vec<Action> {
        erased(self.0.compacting())
    }

    fn picture(&self) -> Picture {
        self.0.picture(&self.1)
    }

    fn probes(&self) -> Vec<&'static str> {
        self.0.probes()
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint(Rc::<Saved<S>>::new((self.0.checkpoint(), self.1.clone())))
    }

    fn rewind(&mut self, before: &Checkpoint, after: &Checkpoint) {
        let [(_, before), (restore, after)] = [before, after].map(|Checkpoint(saved)| {
            (saved.downcast_ref::<Saved<S>>()).expect("it is this session's checkpoint")
        });
        restore(&mut self.0);
        self.1 = before.clone();
        for state in after.candidates() {
            if self.1.candidates().all(|known| known != state) {
                self.1.attempt(state.clone());
            }
        }
    }
}
