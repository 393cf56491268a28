//! The names of the checks, and what one of them finds.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use strum::{EnumCount, EnumIter, EnumMessage, IntoEnumIterator, IntoStaticStr};

/// A named check. The doc comments are what `treefall list checks` prints.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    EnumCount,
    EnumIter,
    EnumMessage,
    IntoStaticStr,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Check {
    /// The step's result, and the whole contents, equal the model's.
    Model,
    /// The calls of a race fit one order, and each scan shows each key as it was at some time.
    Linearizability,
    /// Each key lies between the keys of its ancestors.
    Order,
    /// No node outranks its parent.
    Heap,
    /// A clean node's id is its own and decodes to it, and a dirty node's ancestors are dirty.
    ObjectId,
    /// A clean node's stored child ids are those of its children in memory.
    ChildObjectId,
    /// All that a root or a snapshot reaches exists and is not queued, and nothing is queued twice.
    NoDangling,
    /// Each object is reachable, pinned or awaiting deletion; at rest, each is reachable.
    NoOrphans,
    /// A commit stores, and a recovery shows, the last durable commit or a later attempt, whole.
    Durability,
    /// A walk holds one path of evicted nodes at a time, and leaves residency as it was.
    WalkMemory,
    /// Only a commit writes, it writes only dirty nodes, and only a change makes a node dirty.
    MinimalWrites,
    /// Searches, evictions and the memory budget leave in memory what they promise to.
    Residency,
    /// Each node's kind suits its number of children, and each path is compressed.
    Nodes,
    /// No frame is empty, and none is over its size while it has a subtree to spill.
    Frames,
    /// No node in the tree is locked or marked as removed, once each call has returned.
    Versions,
    /// A leaf's permutation has each slot once, and those in use first.
    Permutation,
    /// A layer's leaves are at one depth, and each node knows its parent.
    Heights,
    /// A layer's root has no parent and is needed, and no inner layer is empty.
    Layers,
    /// A layer's leaves are linked in order, with the right limits, and only the first may be empty.
    LeafList,
    /// Each value is dropped exactly once, and not while the tree holds it.
    Drops,
    /// Each box of a directory node is the least one around what is below it.
    Boxes,
    /// Every leaf is at one depth, and each node knows its own.
    Depth,
    /// No node is fuller or emptier than the settings allow.
    Fill,
    /// A cached node that has an id is what the object of that id holds.
    Cache,
    /// The engine's statistics equal a recount.
    Stats,
    /// Each error has a fault, rot or a poisoned handle to excuse it, and each refusal is made.
    Errors,
    /// No space is leaked.
    Space,
    /// On a disk that it has filled, the engine opens, deletes, compacts and then writes again.
    FullDisk,
    /// The engine's own check of its invariants passes.
    Invariants,
    /// What the Plan's author wrote as expected is so.
    Expectation,
    /// The subject does not panic.
    Panic,
    /// The subject does not end its process: no abort, stack overflow, segmentation fault or exit.
    Abort,
    /// Every step ends.
    Hang,
    /// Two runs of a seed do the same.
    Determinism,
    /// A program's own check passes, whatever a crash leaves of its folder.
    Program,
    /// Each file of a program that has no check is wholly old or wholly new, whatever a crash leaves.
    WholeFiles,
    /// Each line that a driver prints is a reply to its request.
    Protocol,
    /// The recorder follows all that an engine does to real files. If not, nothing is judged.
    Recording,
}

/// What a check found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Violation {
    pub check: Check,
    /// The kind of wrong, without its particulars. Shrinking keeps it, and failures group by it.
    pub cause: String,
    /// What was expected and what was found.
    pub message: String,
}

impl Violation {
    /// Begins the message with `place`.
    pub fn at(mut self, place: impl Display) -> Self {
        self.message = format!("{place}, {}", self.message);
        self
    }
}

impl Check {
    pub fn fails(self, cause: &str, message: impl Into<String>) -> Violation {
        Violation {
            check: self,
            cause: cause.to_owned(),
            message: message.into(),
        }
    }

    /// Takes the cause from an engine's own words, less the figures that vary from run to run.
    pub fn fails_like(self, text: &str, message: String) -> Violation {
        let words = text.lines().next().unwrap_or("").split_whitespace();
        let varies = |word: &str| word.contains(|c: char| c.is_ascii_digit() || c == '"');
        let words: Vec<_> = words.filter(|word| !varies(word)).take(12).collect();
        self.fails(&words.join(" "), message)
    }

    /// As [`same`](Self::same) for sequences, naming the first place where they part.
    pub fn same_items<T: PartialEq + std::fmt::Debug>(
        self,
        what: &str,
        expected: &[T],
        found: &[T],
    ) -> Result<(), Violation> {
        if expected.len().max(found.len()) <= 8 || expected == found {
            return self.same(what, expected, found);
        }
        let pairs = expected.iter().zip(found);
        let at = pairs
            .take_while(|(expected, found)| expected == found)
            .count();
        let [expected, found] = [expected, found].map(|items| match items.get(at) {
            Some(item) => format!("{item:?}"),
            None => "the end".to_owned(),
        });
        let message = format!("{what}, after {at} right items: expected {expected}, found {found}");
        Err(self.fails(what, message))
    }

    /// Fails unless `found` is `expected`. `what` names the thing that was compared.
    pub fn same<T: PartialEq + std::fmt::Debug>(
        self,
        what: &str,
        expected: T,
        found: T,
    ) -> Result<(), Violation> {
        if expected == found {
            return Ok(());
        }
        let message = format!("{what}: expected {expected:?}, found {found:?}");
        Err(self.fails(what, message))
    }
}

/// How many times each check has run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tally(Vec<u64>);

impl Default for Tally {
    fn default() -> Self {
        Self(vec![0; Check::COUNT])
    }
}

impl Tally {
    /// Counts a run of `check`, and passes its result on.
    pub fn ran<T>(&mut self, check: Check, result: T) -> T {
        self.0[check as usize] += 1;
        result
    }

    pub fn iter(&self) -> impl Iterator<Item = (Check, u64)> {
        Check::iter().zip(self.0.iter().copied())
    }
}

/// `[a, b, c]`, cut short if there are many.
pub fn listed(items: &[impl Display]) -> String {
    const SHOWN: usize = 12;
    let mut shown: Vec<_> = items.iter().take(SHOWN).map(ToString::to_string).collect();
    if items.len() > SHOWN {
        shown.push(format!("and {} more", items.len() - SHOWN));
    }
    format!("[{}]", shown.join(", "))
}
