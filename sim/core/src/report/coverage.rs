//! How much of what a crash can do has been covered. Scripts rely on these fields.

use std::cmp::Reverse;
use std::fmt;
use std::ops::Add;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString};

use super::{counted, grouped};

const FILES_LISTED_MAX: usize = 100;
const FILES_SHOWN_MAX: usize = 4;

/// How far a search gets.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Display,
    EnumString,
    Serialize,
    Deserialize,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Reach {
    /// Any number of states.
    #[default]
    Sample,
    /// At every point: nothing lost, and each unsynced change lost alone and torn in each way.
    SingleLosses,
    /// Every state that the disk allows.
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fraction {
    pub covered: u64,
    pub of: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Coverage {
    /// Those at which the state with nothing lost has a verdict.
    pub points: Fraction,
    /// Each is a point and a change that is unsynced there.
    pub single_losses: Fraction,
    /// The files that have the most single losses left.
    pub files: Vec<FileCoverage>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileCoverage {
    pub path: String,
    pub single_losses: Fraction,
}

/// Whether what the check reads has let the search skip states.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pruning {
    #[default]
    On,
    CannotWatch,
    ReadsVary,
}

/// What ended a search that had states left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Limit {
    Budget,
    Time,
    /// It had no time to keep to, and for long it met no state that needed a check.
    NothingNew,
    Interrupted,
}

/// What taking the syncs of one place out of the recording has shown.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AuditedSync {
    pub path: String,
    /// Whether the check then fails. `None` if that was not found out.
    pub needed: Option<bool>,
    /// How many syncs the place makes.
    pub count: u64,
    pub stack: Vec<String>,
    /// How far the search without them got.
    pub reach: Reach,
}

impl Fraction {
    pub fn left(self) -> u64 {
        self.of.saturating_sub(self.covered)
    }
}

impl Add for Fraction {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            covered: self.covered + other.covered,
            of: self.of + other.of,
        }
    }
}

impl Coverage {
    pub(crate) fn new<'a>(
        points: Fraction,
        files: impl IntoIterator<Item = (&'a str, Fraction)>,
    ) -> Self {
        let file = |(path, single_losses): (&str, _)| FileCoverage {
            path: path.to_owned(),
            single_losses,
        };
        let mut files = Vec::from_iter(
            files
                .into_iter()
                .map(file)
                .filter(|it| it.single_losses.of > 0),
        );
        let single_losses = files
            .iter()
            .fold(Fraction::default(), |sum, it| sum + it.single_losses);
        files.sort_by_key(|it| Reverse((it.single_losses.left(), it.single_losses.of)));
        files.truncate(FILES_LISTED_MAX);
        Self {
            points,
            single_losses,
            files,
        }
    }

    /// Adds that of another recording.
    #[cfg(recorder)]
    pub(crate) fn add(&mut self, other: &Self) {
        let mut files = std::collections::BTreeMap::<_, Fraction>::new();
        for FileCoverage {
            path,
            single_losses,
        } in self.files.iter().chain(&other.files)
        {
            files
                .entry(&**path)
                .and_modify(|it| *it = *it + *single_losses)
                .or_insert(*single_losses);
        }
        *self = Self {
            single_losses: self.single_losses + other.single_losses,
            ..Self::new(self.points + other.points, files)
        };
    }

    pub fn is_whole(&self) -> bool {
        self.points.left() == 0 && self.single_losses.left() == 0
    }

    /// Where the single losses that are left are, if there are any.
    pub(super) fn rest(&self) -> Option<String> {
        let files = self
            .files
            .iter()
            .map(|it| (&it.path, it.single_losses.left()));
        let files = Vec::from_iter(files.filter(|(_, left)| *left > 0).take(FILES_SHOWN_MAX));
        let others = files
            .iter()
            .fold(self.single_losses.left(), |rest, (_, left)| {
                rest.saturating_sub(*left)
            });
        let named = files
            .iter()
            .map(|(path, left)| format!("{} in {path}", grouped(*left)));
        let parts = Vec::from_iter(
            named.chain((others > 0).then(|| format!("{} in other files", grouped(others)))),
        );
        (!parts.is_empty()).then(|| format!("Single losses not covered: {}.", parts.join(", ")))
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (points, losses) = (self.points, self.single_losses);
        write!(
            f,
            "{} of {} and {} of {} single loss{}",
            grouped(points.covered),
            counted(points.of, "crash point"),
            grouped(losses.covered),
            grouped(losses.of),
            if losses.of == 1 { "" } else { "es" }
        )
    }
}

impl fmt::Display for AuditedSync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match self.needed {
            Some(true) => "needed",
            Some(false) => "not missed",
            None => "not judged",
        };
        write!(
            f,
            "{verdict:10} {} of {}",
            counted(self.count, "sync"),
            self.path
        )?;
        self.stack
            .first()
            .map_or(Ok(()), |place| write!(f, ", in {place}"))?;
        match (self.needed, self.reach) {
            (Some(false), Reach::Sample) => write!(f, " (in a sample of the states)"),
            (Some(false), Reach::SingleLosses) => write!(f, " (in any single loss)"),
            _ => Ok(()),
        }
    }
}
