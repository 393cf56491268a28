//! `walk-memory` and `residency`: what is in memory, and why.

use std::collections::BTreeMap;
use std::time::Duration;

use treefall_core::{Bytes, Check, Residency, Violation};

use super::{LastChange, Transition};
use crate::treap::{Eviction, Node, Tree};

/// When an operation ran: by the virtual clock, and then by its turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Moment(Duration, u64);

/// Bounds on when each node was last used. A search's path is known exactly; a write's is not.
#[derive(Default)]
pub(in crate::treap) struct Uses {
    surely: BTreeMap<Bytes, Moment>,
    /// The last operation that may have used any node.
    possibly: Moment,
    turns: u64,
}

impl Uses {
    /// Notes the uses that a step has made.
    pub(in crate::treap) fn note(&mut self, step: &Transition<'_>) {
        self.turns += 1;
        let moment = Moment(step.now, self.turns);
        match step.last_change {
            LastChange::Searched(path) => {
                let keys = path
                    .iter()
                    .map(|&at| step.before.nodes[at].entry.key.clone());
                self.surely.extend(keys.map(|key| (key, moment)));
            }
            LastChange::Changed(keys) | LastChange::Transacted(keys) => {
                self.surely
                    .extend(keys.iter().map(|key| (key.clone(), moment)));
                self.possibly = moment;
            }
            LastChange::Toured => self.possibly = moment,
            _ => {}
        }
    }

    fn earliest(&self, node: &Node) -> Moment {
        let used = self.surely.get(&node.entry.key);
        used.copied().unwrap_or_default()
    }

    fn latest(&self, node: &Node) -> Moment {
        self.earliest(node).max(self.possibly)
    }
}

/// A walk has left residency as it was. How much it held on the way is checked as it goes.
pub(in crate::treap) fn walk_memory(step: &Transition<'_>) -> Result<(), Violation> {
    if !matches!(step.last_change, LastChange::Nothing | LastChange::Toured) {
        return Ok(());
    }
    in_memory_as(Check::WalkMemory, step, |_, old| old.is_in_memory())
}

pub(in crate::treap) fn residency(step: &Transition<'_>, uses: &Uses) -> Result<(), Violation> {
    let (before, after, budget) = (step.before, step.after, step.budget);
    let Some(stats) = after.stats else {
        return Ok(());
    };
    let (mut clean, mut dirty) = ([0; 2], [0, blob_bytes(after)]);
    for node in after.nodes.iter().filter(|node| node.is_in_memory()) {
        let [nodes, bytes] = match node.id {
            Some(_) => &mut clean,
            None => &mut dirty,
        };
        *nodes += 1;
        *bytes += node.entry.weight(step.is_set);
    }
    let what = "clean nodes and bytes";
    Check::Residency.same(what, clean, [stats.clean_nodes, stats.clean_bytes])?;
    let what = "dirty nodes and bytes";
    Check::Residency.same(what, dirty, [stats.dirty_nodes, stats.dirty_bytes])?;
    let held = clean[1] + dirty[1];
    Check::Residency.same("resident bytes", held, stats.resident_bytes())?;
    if held > budget && clean[0] > 0 {
        let message = format!("{held} bytes are resident, some clean, under a budget of {budget}");
        return Err(Check::Residency.fails("over budget", message));
    }
    match step.last_change {
        LastChange::Opened => Check::Residency.same("bytes resident after opening", 0, held),
        LastChange::Committed | LastChange::BudgetSet => kept_to_budget(step, uses, &[]),
        LastChange::Searched(path) => kept_to_budget(step, uses, part_that_stays(step, path)),
        LastChange::Nothing
        | LastChange::Toured
        | LastChange::Changed(_)
        | LastChange::Transacted(_) => Ok(()),
        LastChange::Evicted(eviction, count) => {
            evicted_as_asked(step, uses, eviction)?;
            let gone = before.in_memory() - after.in_memory();
            Check::Residency.same("the count of evicted nodes", gone as u64, *count)
        }
    }
}

/// A search keeps nothing that it loads if it starts over the budget, and only the first node if it
/// starts over two thirds of it.
fn part_that_stays<'a>(step: &Transition<'_>, path: &'a [usize]) -> &'a [usize] {
    let held = step.before.stats.unwrap_or_default().resident_bytes();
    let is_evicted = |&at: &usize| !step.before.nodes[at].is_in_memory();
    match path.iter().position(is_evicted) {
        Some(first) if held > step.budget => &path[..first],
        Some(first) if held > step.budget / 3 * 2 => &path[..=first],
        _ => path,
    }
}

fn blob_bytes(tree: &Tree) -> u64 {
    tree.unwritten_blobs
        .values()
        .map(|blob| blob.len() as u64)
        .sum()
}

/// The nodes at `loaded` have joined those in memory, and only the budget has taken any away.
fn kept_to_budget(step: &Transition<'_>, uses: &Uses, loaded: &[usize]) -> Result<(), Violation> {
    let wanted = |at: usize, old: &Node| old.is_in_memory() || loaded.binary_search(&at).is_ok();
    let weight = |node: &Node| node.entry.weight(step.is_set);
    let nodes = step.before.nodes.iter().enumerate();
    let wanted_bytes = nodes
        .filter(|&(at, old)| wanted(at, old))
        .map(|(_, old)| weight(old));
    if wanted_bytes.sum::<u64>() + blob_bytes(step.after) <= step.budget {
        return in_memory_as(Check::Residency, step, wanted);
    }
    let victims = oldest_went_first(step, uses, wanted)?;
    let stats = step.after.stats.unwrap_or_default();
    let (held, target) = (stats.resident_bytes(), step.budget - step.budget / 4);
    let too_few = held > target && stats.clean_nodes > 0;
    let heaviest = victims.iter().map(|node| weight(node)).max();
    let too_many = heaviest.is_some_and(|bytes| held + bytes <= target);
    if too_few || too_many {
        let message = format!("expected eviction to stop just within {target} bytes; found {held}");
        return Err(Check::Residency.fails("wrong amount", message));
    }
    Ok(())
}

fn evicted_as_asked(step: &Transition<'_>, uses: &Uses, asked: &Eviction) -> Result<(), Violation> {
    let Transition { before, after, .. } = step;
    let is_clean = |node: &Node| node.residency == Residency::Resident;
    let stays_unless = |doomed: &dyn Fn(usize, &Node) -> bool| {
        let stays = |at, old: &Node| old.is_in_memory() && !(is_clean(old) && doomed(at, old));
        in_memory_as(Check::Residency, step, stays)
    };
    match asked {
        Eviction::All => stays_unless(&|_, _| true),
        Eviction::Subtree(key) => {
            let top = before
                .path_to(key)
                .pop()
                .filter(|&at| before.nodes[at].entry.key == *key);
            let subtree = top.map_or(0..0, |top| {
                let below = |node: &&Node| node.depth > before.nodes[top].depth;
                top..top + 1 + before.nodes[top + 1..].iter().take_while(below).count()
            });
            stays_unless(&|at, _| subtree.contains(&at))
        }
        Eviction::OlderThan(age) => {
            let cutoff = step.now.saturating_sub(*age);
            stays_unless(
                &|at, old| match (uses.earliest(old).0, uses.latest(old).0) {
                    (earliest, _) if earliest >= cutoff => false,
                    (_, latest) if latest < cutoff => true,
                    _ => !after.nodes[at].is_in_memory(),
                },
            )
        }
        Eviction::Oldest(percent) => {
            let clean = before.nodes.iter().filter(|node| is_clean(node)).count();
            let victims = oldest_went_first(step, uses, |_, old| old.is_in_memory())?;
            let share = clean * usize::from(*percent) / 100;
            Check::Residency.same("the share of nodes evicted", share, victims.len())
        }
    }
}

/// Of the nodes that `were_held`, returns those that are now evicted.
fn oldest_went_first<'a>(
    step: &Transition<'a>,
    uses: &Uses,
    were_held: impl Fn(usize, &Node) -> bool,
) -> Result<Vec<&'a Node>, Violation> {
    let held = |at: usize, old: &Node| were_held(at, old) && step.after.nodes[at].is_in_memory();
    in_memory_as(Check::Residency, step, held)?;
    let nodes = step.before.nodes.iter().zip(&step.after.nodes).enumerate();
    let clean = nodes.filter(|(at, (old, new))| were_held(*at, old) && new.id.is_some());
    let (spared, victims): (Vec<_>, Vec<_>) = clean
        .map(|(_, (_, new))| new)
        .partition(|new| new.is_in_memory());
    let youngest = victims.iter().max_by_key(|node| uses.earliest(node));
    let oldest = spared.iter().min_by_key(|node| uses.latest(node));
    if let (Some(victim), Some(spared)) = (youngest, oldest)
        && uses.earliest(victim) > uses.latest(spared)
    {
        let (victim, spared) = (&victim.entry.key, &spared.entry.key);
        let message =
            format!("key {victim} was evicted, and key {spared}, used longer ago, was not");
        return Err(Check::Residency.fails("not the oldest", message));
    }
    Ok(victims)
}

/// Each node is in memory just if `expected` says so of its index and its former self.
fn in_memory_as(
    check: Check,
    Transition { before, after, .. }: &Transition<'_>,
    expected: impl Fn(usize, &Node) -> bool,
) -> Result<(), Violation> {
    let mut nodes = before.nodes.iter().zip(&after.nodes).enumerate();
    match nodes.find(|(at, (old, new))| expected(*at, old) != new.is_in_memory()) {
        Some((_, (_, new))) => {
            let wanted = if new.is_in_memory() {
                "evicted"
            } else {
                "in memory"
            };
            let (key, found) = (&new.entry.key, new.residency);
            let message = format!("expected key {key} to be {wanted}; found it {found}");
            Err(check.fails(&format!("should be {wanted}"), message))
        }
        None => Ok(()),
    }
}
