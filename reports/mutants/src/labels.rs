//! What each survivor was judged to change, and the figures that follow.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Label {
    /// Some caller could see a different answer or error, or a broken promise.
    Behaviour,
    /// Only how much work is done or room is taken, or which of several valid layouts is made.
    Cost,
    Nothing,
}

/// `survivors.toml`: under each label, mutants' names and the reasons.
#[derive(Deserialize)]
pub struct Labels(BTreeMap<Label, BTreeMap<String, String>>);

impl Labels {
    pub fn of(&self, name: &str) -> Option<Label> {
        let found = self.0.iter().find(|(_, names)| names.contains_key(name));
        found.map(|(&label, _)| label)
    }
}

#[derive(Default)]
pub struct Tally {
    pub killed: usize,
    pub survivors: Vec<Option<Label>>,
}

impl fmt::Display for Tally {
    /// A survivor with no label counts as one that changes behaviour.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |label| self.survivors.iter().filter(|&&it| it == label).count();
        let [behaviour, cost, nothing] =
            [Label::Behaviour, Label::Cost, Label::Nothing].map(|it| count(Some(it)));
        let (killed, unlabelled) = (self.killed, count(None));
        let rate = |missed: usize| 100.0 * killed as f64 / (killed + missed) as f64;
        write!(
            f,
            "{killed} killed ({:.1}%); survivors: {behaviour} behaviour, {cost} cost, {nothing} \
             nothing, {unlabelled} unlabelled; {:.1}% of behaviour, {:.1}% with cost",
            rate(self.survivors.len()),
            rate(behaviour + unlabelled),
            rate(behaviour + unlabelled + cost),
        )
    }
}
