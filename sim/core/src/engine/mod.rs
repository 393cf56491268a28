//! Testing an engine with Plans: drawing, running and shrinking them, on a simulated medium or on
//! real files.

mod any_plan;
pub mod campaign;
pub mod draw;
pub mod files;
pub mod map;
pub mod plan;
pub mod run;
mod shrink;
mod simulated;
#[cfg(feature = "proptest")]
mod strategy;

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use treefall_disk::Error;
use treefall_disk::error::unknown;

use crate::engine::draw::Dice;
use crate::engine::plan::{Document, Script};
use crate::engine::run::{Adapter, Profile};

pub use any_plan::Plan;

/// An engine that Treefall can test, under a name. Clones are cheap.
#[derive(Clone)]
pub struct Subject(Arc<dyn Erased>);

impl Subject {
    /// The name that Plans and `--subject` use.
    pub fn name(&self) -> &str {
        &self.profile().name
    }

    /// The Plan that a campaign runs for `seed`. It may differ between releases.
    pub fn plan_from_seed(&self, seed: u64) -> Plan {
        self.schedule(Dice::seeded(seed), None)
    }

    #[doc(hidden)]
    pub fn folder(&self) -> String {
        folder_name(self.name())
    }

    #[doc(hidden)]
    pub fn new(adapter: impl Adapter) -> Self {
        Self(Arc::new(Arc::new(adapter)))
    }

    /// Its adapter, if that is an `A`.
    fn adapter<A: Adapter>(&self) -> Option<&A> {
        let erased: &dyn Any = &*self.0;
        erased.downcast_ref::<Arc<A>>().map(|adapter| &**adapter)
    }

    #[doc(hidden)]
    pub fn profile(&self) -> &Profile {
        self.0.profile()
    }

    #[doc(hidden)]
    pub fn schedule(&self, dice: Dice, steps: Option<usize>) -> Plan {
        self.0.schedule(dice, steps)
    }

    /// The Plan that [`Plan::pack`] was given.
    #[doc(hidden)]
    pub fn unpack(&self, packed: &str) -> Option<Plan> {
        self.0.unpack(packed)
    }

    #[doc(hidden)]
    pub fn plan_from_document(&self, document: Document<'_>) -> Result<Plan, Error> {
        self.0.read(document)
    }
}

impl fmt::Debug for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subject").field(&self.name()).finish()
    }
}

/// A subject's name as one part of a path.
pub fn folder_name(subject: &str) -> String {
    let is_unsafe = |c: char| !(c.is_alphanumeric() || "-_.".contains(c));
    subject.trim_start_matches('.').replace(is_unsafe, "_")
}

pub fn find<'a>(subjects: &'a [Subject], name: &str) -> Result<&'a Subject, String> {
    let exact = subjects.iter().find(|subject| subject.name() == name);
    let is_alike = |subject: &&Subject| subject.name().to_lowercase() == name.to_lowercase();
    let found = exact.or_else(|| subjects.iter().find(is_alike));
    found.ok_or_else(|| unknown("subject", name, subjects.iter().map(Subject::name)))
}

trait Erased: Any + Send + Sync {
    fn profile(&self) -> &Profile;
    fn schedule(&self, dice: Dice, steps: Option<usize>) -> Plan;
    fn read(&self, document: Document<'_>) -> Result<Plan, Error>;
    fn unpack(&self, packed: &str) -> Option<Plan>;
}

impl<A: Adapter> Erased for Arc<A> {
    fn profile(&self) -> &Profile {
        A::profile(self)
    }

    fn schedule(&self, dice: Dice, steps: Option<usize>) -> Plan {
        Plan::new(self, draw::schedule(&**self, dice, steps))
    }

    fn read(&self, document: Document<'_>) -> Result<Plan, Error> {
        Ok(Plan::new(self, document.script(&**self)?))
    }

    fn unpack(&self, packed: &str) -> Option<Plan> {
        Some(Plan::new(self, Script::unpack(&**self, packed)?))
    }
}
