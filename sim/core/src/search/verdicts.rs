//! The verdicts on the states of one history, and on every state that agrees with one of those in all that
//! the check has read there.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use treefall_disk::model::{CrashState, Reads};

use super::Verdict;

/// A state is compared with this many outlines, and within one with this many reads. Those that were
/// last of use come first.
const COMPARED_MAX: usize = 48;

#[derive(Default)]
pub(crate) struct Verdicts {
    /// Of the states in which the check has run.
    pub by_digest: HashMap<u128, Verdict>,
    /// What it read in those in which it was watched, if that is known.
    pub reads: HashMap<u128, Option<Arc<Reads>>>,
    outlines: VecDeque<Outline>,
}

/// The reads that differ only in their bytes.
struct Outline {
    outline: Reads,
    /// By what a state has for the outline.
    groups: HashMap<u128, VecDeque<Group>>,
}

struct Group {
    reads: Arc<Reads>,
    /// By what a state has for those reads.
    matches: HashMap<u128, Match>,
}

/// A run of the check that stands for other states too.
#[derive(Clone)]
pub(crate) struct Match {
    pub verdict: Verdict,
    pub reads: Arc<Reads>,
    /// Its state lost nothing.
    pub was_unharmed: bool,
    /// How many other states it has been found for.
    pub uses: u64,
}

/// Moves the first item for which `find` has a result to the front.
fn promote<T, R>(items: &mut VecDeque<T>, mut find: impl FnMut(&mut T) -> Option<R>) -> Option<R> {
    let mut recent = items.iter_mut().take(COMPARED_MAX).enumerate();
    let (index, found) = recent.find_map(|(index, item)| Some((index, find(item)?)))?;
    let item = items.remove(index)?;
    items.push_front(item);
    Some(found)
}

impl Verdicts {
    /// A run of the check that would have gone the same way in `state`.
    pub fn find(&mut self, state: &CrashState) -> Option<Match> {
        promote(&mut self.outlines, |Outline { outline, groups }| {
            promote(
                groups.get_mut(&outline.digest_of(state))?,
                |Group { reads, matches }| {
                    let found = matches.get_mut(&reads.digest_of(state))?;
                    found.uses += 1;
                    Some(found.clone())
                },
            )
        })
    }

    /// Returns `reads`, in the form in which they are kept.
    pub fn add(
        &mut self,
        state: &CrashState,
        reads: Reads,
        (verdict, was_unharmed): (Verdict, bool),
    ) -> Arc<Reads> {
        let outline = reads.outline();
        let outline_digest = outline.digest_of(state);
        if promote(&mut self.outlines, |it| {
            (it.outline == outline).then_some(())
        })
        .is_none()
        {
            self.outlines.push_front(Outline {
                outline,
                groups: HashMap::new(),
            });
            self.outlines.truncate(COMPARED_MAX);
        }
        let groups = self.outlines[0].groups.entry(outline_digest).or_default();
        if promote(groups, |it| (*it.reads == reads).then_some(())).is_none() {
            groups.push_front(Group {
                reads: Arc::new(reads),
                matches: HashMap::new(),
            });
            groups.truncate(COMPARED_MAX);
        }
        let Group { reads, matches } = &mut groups[0];
        let found = Match {
            verdict,
            reads: Arc::clone(reads),
            was_unharmed,
            uses: 0,
        };
        matches.entry(reads.digest_of(state)).or_insert(found);
        Arc::clone(reads)
    }

    /// From now on no run stands for another state.
    pub fn forget_reads(&mut self) {
        (self.reads, self.outlines) = Default::default();
    }
}
