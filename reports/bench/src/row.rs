//! One comparison.

use serde_json::{Value, json};

use crate::costs::Spread;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Nanoseconds,
    Bytes,
}

/// Where a row is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// It helps to choose an engine.
    Page,
    Json,
}

impl Place {
    pub fn page_if(is_wanted: bool) -> Self {
        if is_wanted { Self::Page } else { Self::Json }
    }
}

pub struct Row {
    /// Without its suite's name, until the suite has run.
    pub name: String,
    pub peer: String,
    pub unit: Unit,
    pub ours: Option<Spread>,
    pub theirs: Option<Spread>,
    pub target: Option<f64>,
    pub place: Place,
}

impl Row {
    /// A comparison of times, ours first.
    pub fn new(
        name: impl Into<String>,
        peer: impl Into<String>,
        [ours, theirs]: [Option<Spread>; 2],
        target: impl Into<Option<f64>>,
    ) -> Self {
        Self {
            name: name.into(),
            peer: peer.into(),
            unit: Unit::Nanoseconds,
            ours,
            theirs,
            target: target.into(),
            place: Place::Page,
        }
    }

    pub fn at(self, place: Place) -> Self {
        Self { place, ..self }
    }

    /// The peer's cost over ours.
    pub fn ratios(&self) -> Option<Spread> {
        Some(self.theirs.as_ref()?.over(self.ours.as_ref()?))
    }

    pub fn ratio(&self) -> Option<f64> {
        Some(self.ratios()?.median)
    }

    pub fn is_missed(&self) -> bool {
        (self.target).is_some_and(|target| self.ratio().is_none_or(|ratio| ratio < target))
    }

    pub fn to_json(&self) -> Value {
        let spread =
            |it: &Spread| json!({ "least": it.least, "median": it.median, "most": it.most });
        json!({
            "name": self.name,
            "peer": self.peer,
            "ratio": self.ratio(),
            "ratios": self.ratios().as_ref().map(spread),
            "target": self.target,
            "missed": self.is_missed(),
            "unit": match self.unit {
                Unit::Nanoseconds => "ns",
                Unit::Bytes => "bytes",
            },
            "ours": self.ours.as_ref().map(spread),
            "theirs": self.theirs.as_ref().map(spread),
        })
    }
}
