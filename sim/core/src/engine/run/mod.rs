//! Running a Plan on an engine: drawing one from a seed, judging each step, shrinking and sweeping.
//!
//! Nothing here names an engine. It knows each by its [`Adapter`].

mod adapter;
mod aim;
mod diagnose;
mod erased;
mod full_disk;
mod guard;
pub mod heartbeat;
mod outcome;
mod profile;
mod recovery;
mod runner;
pub mod sweep;
pub mod trace;

pub use adapter::{Adapter, Cause, EngineProcess, Halt, Io, Reply, Session};
pub(crate) use erased::AnyAdapter;
pub use guard::{guarded, raise};
pub use outcome::Failure;
pub use outcome::{Detail, Diagnosed, Evidence, Outcome, PATIENCE_DEFAULT, Phase, Task};
pub use profile::{Access, MediumKind, Profile, Unpromised};
pub use recovery::probes;
pub use runner::{closing_steps, run};
pub use trace::Trace;
