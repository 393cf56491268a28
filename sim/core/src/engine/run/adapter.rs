//! The traits through which the generic parts drive an engine.

use std::any::Any;
use std::fmt;
use std::time::Duration;

use treefall_disk::digest::Digest;
use treefall_disk::{Injector, Medium};

use super::Profile;
use crate::engine::plan::Settings;
use crate::{
    Action, AnyOracle, Bytes, Check, Draw, Generator, MapOp, Op, OwnOp, Picture, PlantedBug, Step,
    Tally, Violation,
};

/// One engine's operations, workload and checks.
pub trait Adapter: Send + Sync + Sized + 'static {
    type Settings: Settings;
    /// The operations that it has beyond the shared ones.
    type Op: Op;
    type Workload: Draw<Self::Op> + 'static;

    fn profile(&self) -> &Profile;

    /// Refuses a well-formed step that is beyond what the engine takes.
    fn admit(&self, _step: &Step<Self::Op>) -> Result<(), String> {
        Ok(())
    }

    /// Refuses well-formed settings that the engine does not take.
    fn admit_settings(&self, _settings: &Self::Settings) -> Result<(), String> {
        Ok(())
    }

    fn draw_swarm(&self, generator: &mut Generator) -> (Self::Settings, Self::Workload);

    /// A blank medium that answers to `injector`, with no engine on it yet.
    fn start(
        &self,
        settings: Self::Settings,
        plant: Option<PlantedBug>,
        injector: &Injector,
    ) -> Box<dyn Session>;
}

/// One run's medium, the engine on it while that is open, and the oracle that judges the engine.
pub trait Session {
    fn oracle(&mut self) -> &mut dyn AnyOracle;

    fn medium(&self) -> &dyn Medium;

    /// The process that the engine runs in, if that is not this one.
    fn process(&self) -> Option<&dyn EngineProcess> {
        None
    }

    /// What the session now knows and a recovery does not reset. A diagnosis has that
    /// [restored](Self::restore) before it opens a state that a crash at this moment could have left.
    fn save(&self) -> Box<dyn Any> {
        Box::new(())
    }

    fn restore(&mut self, _saved: &dyn Any) {}

    /// Opens the engine, and puts what it recovered to [`Oracle::recovered`](crate::Oracle::recovered).
    fn open(&mut self) -> Result<(), Halt>;

    /// Closes the engine, if it is open. After a crash or a kill none of its calls has any effect.
    fn close(&mut self) -> Result<(), Halt>;

    /// Runs an operation on the engine and on the oracle, and compares the results.
    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt>;

    /// As [`map_op`](Self::map_op).
    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt>;

    /// After an excused error: whether the handle is of any further use. If not, it is reopened.
    fn carry_on(&mut self) -> Result<bool, Violation> {
        Ok(true)
    }

    /// The checks that follow every step.
    fn check(&mut self, tally: &mut Tally) -> Result<(), Halt>;

    /// The checks that hold after a reopen and a commit that no fault has touched.
    fn check_at_rest(&mut self, _tally: &mut Tally) -> Result<(), Halt> {
        Ok(())
    }

    /// The actions that delete every key, if the subject can be held to escaping a full disk.
    fn emptying(&self) -> Vec<Action> {
        Vec::new()
    }

    /// The actions that have the engine give back the room of what is deleted.
    fn compacting(&self) -> Vec<Action> {
        Vec::new()
    }

    fn picture(&self) -> Picture;

    /// The probes that the engine itself has reported.
    fn probes(&self) -> Vec<&'static str> {
        Vec::new()
    }
}

/// An engine's own process, on real files.
pub trait EngineProcess {
    /// How long to wait for a reply.
    fn set_patience(&self, patience: Duration);

    /// Gives the engine's background work this long.
    fn wait(&self, time: Duration);

    /// Whether the engine can make calls that are no part of the step under way.
    fn has_background(&self) -> bool;

    /// The folder as it was when the engine was last opened, packed.
    fn packed_folder(&self) -> String;

    /// Stops the process. Returns the end of what the run's processes have written to stderr, and
    /// the lines of the last one that tell of an error.
    fn take_stderr(&self) -> (String, Vec<String>);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Io {
    None,
    Reads,
    /// Many reads, so that one can fail with the op half done.
    Scans,
    /// Writes and syncs.
    Commits,
    /// A recovery, after whatever ends the process.
    Recovers,
}

/// Why an operation did not end in a reply.
#[derive(Debug)]
pub enum Halt {
    Violation(Violation),
    /// The engine returned an error. The runner decides whether anything excuses it.
    Error(Cause, String),
}

/// What an engine's error could be put down to, other than a fault in the same step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It reports damage, which rot excuses.
    Damage,
    /// The handle is one that an earlier failure has poisoned.
    Poison,
    Other,
}

impl From<Violation> for Halt {
    fn from(violation: Violation) -> Self {
        Self::Violation(violation)
    }
}

impl Halt {
    /// For where nothing could excuse an error.
    pub fn unexcused(self) -> Violation {
        match self {
            Self::Violation(violation) => violation,
            Self::Error(_, text) => Check::Errors.fails_like(
                &text,
                format!("expected success, since no fault excuses an error here; found: {text}"),
            ),
        }
    }
}

/// What an operation returned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Value(Option<Bytes>),
    Keys(Vec<Bytes>),
    Count(u64),
    /// The operation has no meaning in this state, such as a blob's in a set.
    Skipped,
    /// The engine declined, as it should have, for this reason.
    Refused(&'static str),
    /// What each call of a race returned.
    Many(Vec<Reply>),
}

impl Reply {
    pub fn digest(&self, digest: &mut Digest) {
        match self {
            Self::Done => digest.number(0),
            Self::Value(None) => digest.number(1),
            Self::Value(Some(value)) => digest.bytes(value),
            Self::Keys(keys) => keys.iter().for_each(|key| digest.bytes(key)),
            Self::Count(count) => digest.number(*count),
            Self::Skipped => digest.number(2),
            Self::Refused(reason) => digest.bytes(reason.as_bytes()),
            Self::Many(replies) => replies.iter().for_each(|reply| reply.digest(digest)),
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => f.write_str("ok"),
            Self::Value(None) => f.write_str("absent"),
            Self::Value(Some(value)) => value.fmt(f),
            Self::Keys(keys) => f.write_str(&crate::oracle::listed(keys)),
            Self::Count(count) => count.fmt(f),
            Self::Skipped => f.write_str("skipped"),
            Self::Refused(reason) => write!(f, "refused: {reason}"),
            Self::Many(replies) => f.write_str(&crate::oracle::listed(replies)),
        }
    }
}
