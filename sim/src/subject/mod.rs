//! The ways in to the harness, and the public handles that erase a subject's types.

#[cfg(feature = "engines")]
pub(crate) mod builtin;
pub(crate) mod files;
pub(crate) mod map;
mod plan;
pub(crate) mod program;
mod scenarios;
mod simulated;
#[cfg(feature = "proptest")]
mod strategy;

use std::any::Any;
use std::fmt;
use std::sync::Arc;

pub use plan::Plan;
pub(crate) use scenarios::scenarios;

use crate::Error;
use crate::error::unknown;
use crate::plan::Document;
use crate::plan::Script;
use crate::run::draw::{self, Dice};
use crate::run::{Adapter, Profile};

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

    pub(crate) fn folder(&self) -> String {
        folder_name(self.name())
    }

    pub(crate) fn new(adapter: impl Adapter) -> Self {
        Self(Arc::new(Arc::new(adapter)))
    }

    /// Its adapter, if that is an `A`.
    fn adapter<A: Adapter>(&self) -> Option<&A> {
        let erased: &dyn Any = &*self.0;
        erased.downcast_ref::<Arc<A>>().map(|adapter| &**adapter)
    }

    pub(crate) fn profile(&self) -> &Profile {
        self.0.profile()
    }

    pub(crate) fn schedule(&self, dice: Dice, steps: Option<usize>) -> Plan {
        self.0.schedule(dice, steps)
    }

    /// The Plan that [`Plan::pack`] was given.
    pub(crate) fn unpack(&self, packed: &str) -> Option<Plan> {
        self.0.unpack(packed)
    }

    pub(crate) fn plan_from_document(&self, document: Document<'_>) -> Result<Plan, Error> {
        self.0.read(document)
    }
}

impl fmt::Debug for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subject").field(&self.name()).finish()
    }
}

/// A subject's name as one part of a path.
pub(crate) fn folder_name(subject: &str) -> String {
    let is_unsafe = |c: char| !(c.is_alphanumeric() || "-_.".contains(c));
    subject.trim_start_matches('.').replace(is_unsafe, "_")
}

pub(crate) fn find<'a>(subjects: &'a [Subject], name: &str) -> Result<&'a Subject, String> {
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
