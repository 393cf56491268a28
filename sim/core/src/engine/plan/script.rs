//! The contents of a Plan, in the types of its subject.
//!
//! A scenario, a seed, a fuzzer's input and a saved failure all become a [`Script`], and go through
//! one runner.

use std::fmt::{self, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use treefall_disk::DiskKind;
use treefall_disk::fault::Keep;

use super::print::{Inline, table};
use super::{Action, LifeOp, Op, Step};

/// The version of the Plan format that this release writes, and the latest that it reads.
pub(super) const VERSION: u64 = 1;

/// What one subject's Plans may say.
pub trait Dialect {
    type Settings: Settings;
    /// The operations that it has beyond the shared ones.
    type Op: Op;

    fn find_bug(&self, name: &str) -> Result<PlantedBug, String>;

    fn check_settings(&self, settings: &Self::Settings) -> Result<(), String>;

    fn check_step(&self, step: &Step<Self::Op>) -> Result<(), String>;
}

pub trait Settings: Clone + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn validate(&self) -> Result<(), String> {
        Ok(())
    }
}

/// A bug that can be planted in a subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlantedBug {
    pub name: &'static str,
    pub about: &'static str,
}

/// Settings and steps. Any subsequence of the steps is valid too.
pub struct Script<A: Dialect> {
    /// What the Plan shows, in a line.
    pub title: Option<String>,
    pub plant: Option<PlantedBug>,
    pub disk: DiskKind,
    pub settings: A::Settings,
    pub steps: Vec<Step<A::Op>>,
}

impl<A: Dialect> Script<A> {
    pub fn with_steps(&self, steps: Vec<Step<A::Op>>) -> Self {
        Self {
            title: self.title.clone(),
            plant: self.plant,
            disk: self.disk,
            settings: self.settings.clone(),
            steps,
        }
    }

    /// Drops the written expectations from step `first` on, since an added fault may falsify them.
    pub fn lapse_from(&mut self, first: usize) {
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

    /// Each choice of what survives, with the seed that goes with it.
    pub fn keeps(&mut self) -> Vec<(&mut Keep, &mut u32)> {
        let mut keeps = Vec::new();
        for step in &mut self.steps {
            if let Action::Life(LifeOp::Crash { keep, seed, .. }) = &mut step.action {
                keeps.push((keep, seed));
            }
            let faults = step.faults.iter_mut().filter(|it| it.kind.has_survival());
            keeps.extend(faults.map(|fault| (&mut fault.keep, &mut fault.seed)));
        }
        keeps
    }

    /// What running it takes, in a form that is quick to read back and has none of a file's limits.
    pub fn pack(&self) -> String {
        let parts = (
            self.plant.map(|bug| bug.name),
            self.disk,
            &self.settings,
            &self.steps,
        );
        serde_json::to_string(&parts).expect("a Plan holds only plain data")
    }

    /// The script that [`pack`](Self::pack) was given, but for its title.
    pub fn unpack(dialect: &A, packed: &str) -> Option<Self> {
        let (plant, disk, settings, steps): (Option<String>, _, _, _) =
            serde_json::from_str(packed).ok()?;
        let plant = plant.map(|name| dialect.find_bug(&name)).transpose().ok()?;
        Some(Self {
            title: None,
            plant,
            disk,
            settings,
            steps,
        })
    }

    /// Writes it as TOML, with a line for each step.
    pub fn print(&self, subject: &str, out: &mut impl Write) -> fmt::Result {
        writeln!(out, "version = {VERSION}")?;
        writeln!(out, "subject = {}", Inline(&subject.into()))?;
        if let Some(title) = &self.title {
            writeln!(out, "title = {}", Inline(&title.as_str().into()))?;
        }
        if let Some(bug) = self.plant {
            writeln!(out, "plant = {}", Inline(&bug.name.into()))?;
        }
        if self.disk != DiskKind::default() {
            writeln!(out, "disk = \"{}\"", self.disk)?;
        }
        let defaults = table(&A::Settings::default());
        let mut settings = table(&self.settings);
        settings.retain(|name, value| defaults.get(name) != Some(value));
        if !settings.is_empty() {
            writeln!(out, "settings = {}", Inline(&settings.into()))?;
        }
        writeln!(out, "steps = [")?;
        for step in &self.steps {
            writeln!(out, "  {step},")?;
        }
        writeln!(out, "]")
    }
}

impl<A: Dialect> Clone for Script<A> {
    fn clone(&self) -> Self {
        self.with_steps(self.steps.clone())
    }
}
