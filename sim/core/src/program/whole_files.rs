//! The rule for a program that comes with no check.

use std::cell::{LazyCell, OnceCell};
use std::collections::{BTreeSet, HashMap, HashSet};

use serde::{Deserialize, Serialize};
use treefall_disk::Event;
use treefall_disk::model::{CrashState, FileReads, Kind, Name, Node, Reads, Tree};

/// Each file that the run touches.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct WholeFiles(Vec<Versions>);

/// The digests of a file before the run and after it, where it exists.
#[derive(Clone, Serialize, Deserialize)]
struct Versions {
    name: Name,
    old: Option<u128>,
    new: Option<u128>,
    /// How many operations the run had made by the last change to this name.
    #[serde(default)]
    changed_at: usize,
    /// Its old contents, if it had any, have another name at the end and not this one.
    #[serde(default)]
    has_moved: bool,
}

fn file(node: Option<&Node>) -> Option<&Node> {
    node.filter(|it| it.entry.kind != Kind::Directory)
}

fn contents(tree: &Tree) -> HashSet<u128> {
    tree.0
        .values()
        .filter_map(|it| file(Some(it)))
        .map(Node::digest)
        .collect()
}

impl WholeFiles {
    pub fn new(before: &Tree, after: &Tree, events: &[Event]) -> Self {
        let changes = events.iter().filter(|it| it.call.is_change());
        let paths = changes.flat_map(|it| {
            [&it.path]
                .into_iter()
                .chain(&it.to)
                .map(|path| (path, it.tick.0))
        });
        let (last_changes, at_end): (HashMap<_, _>, _) = (paths.collect(), contents(after));
        let versions = |name: &Name| {
            let [old, new] = [before, after].map(|tree| file(tree.0.get(name)));
            let has_bytes = old.is_some_and(|it| it.image.length() > 0);
            let (old, new) = (old.map(Node::digest), new.map(Node::digest));
            old.or(new).map(|_| Versions {
                name: name.clone(),
                old,
                new,
                changed_at: last_changes
                    .get(&name.to_string())
                    .copied()
                    .unwrap_or(usize::MAX),
                has_moved: has_bytes && old != new && old.is_some_and(|it| at_end.contains(&it)),
            })
        };
        let names = BTreeSet::from_iter(before.0.keys().chain(after.0.keys()));
        Self(names.into_iter().filter_map(versions).collect())
    }

    /// What is wrong with `crashed`, if anything. Also returns what that depends on, unless it is all of it.
    pub fn judge(&self, crashed: &CrashState) -> (Option<String>, Option<Reads>) {
        let (anywhere, mut reads) = (OnceCell::new(), Reads::default());
        let failure = self.failure(crashed, &anywhere);
        for Versions { name, .. } in &self.0 {
            let mut name = name.clone();
            reads.names.insert(name.clone(), FileReads::whole());
            while !name.is_root() {
                name = name.parent();
                reads.names.entry(name.clone()).or_default();
            }
        }
        (failure, anywhere.get().is_none().then_some(reads))
    }

    /// It fills in `anywhere`, the contents of every file, only if it has to look for some under any name.
    fn failure(&self, crashed: &CrashState, anywhere: &OnceCell<HashSet<u128>>) -> Option<String> {
        let node = |it: &Versions| file(crashed.get(&it.name));
        let found = |it: &Versions| node(it).map(Node::digest);
        let survives = |digest: Option<u128>| {
            digest.is_some_and(|it| {
                anywhere
                    .get_or_init(|| contents(&crashed.varying))
                    .contains(&it)
            })
        };
        let state = |it: &Versions, otherwise: &str| match node(it).map(|it| it.image.length()) {
            None => format!("`{}` is gone", it.name),
            Some(0) => format!("`{}` is empty", it.name),
            Some(length) => format!("`{}` is {otherwise}, with {length} bytes", it.name),
        };
        // A file that is removed may have gone into one that is created, or into one that was replaced earlier.
        let unfinished = LazyCell::new(|| {
            Vec::from_iter(
                self.0
                    .iter()
                    .filter(|it| it.new.is_some() && found(it) != it.new && !survives(it.new)),
            )
        });
        let heir = |removed: &Versions| {
            unfinished
                .iter()
                .find(|it| it.old.is_none() || it.changed_at < removed.changed_at)
        };
        let harm = |it: &Versions| match it.new {
            _ if it.old.is_none() || found(it) == it.old => None,
            Some(_) if found(it) != it.new => Some(state(it, "neither old nor new")),
            Some(_) if !it.has_moved => None,
            _ if survives(it.old) => None,
            _ if it.has_moved => Some(format!(
                "{}, and no other file has what it held",
                state(it, "changed")
            )),
            _ => heir(it).map(|heir| {
                format!(
                    "{}, and {}",
                    state(it, "changed"),
                    state(
                        heir,
                        if found(heir) == heir.old {
                            "the old one"
                        } else {
                            "not whole"
                        }
                    )
                )
            }),
        };
        self.0.iter().find_map(harm).or_else(|| {
            let only_creates = self.0.iter().all(|it| it.old.is_none() || it.old == it.new);
            let is_partial =
                |it: &&Versions| it.old.is_none() && found(it).is_some() && found(it) != it.new;
            let partial = self.0.iter().find(is_partial).filter(|_| only_creates);
            partial.map(|it| state(it, "not whole"))
        })
    }
}
