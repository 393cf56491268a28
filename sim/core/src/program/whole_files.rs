//! The rule for a program that comes with no check.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use treefall_disk::model::{CrashState, Kind, Name, Tree};

/// Each file that the run touches.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct WholeFiles(Vec<Versions>);

/// The digests of a file before the run and after it, where it exists.
#[derive(Clone, Serialize, Deserialize)]
struct Versions {
    name: Name,
    old: Option<u128>,
    new: Option<u128>,
}

impl WholeFiles {
    pub fn new(before: &Tree, after: &Tree) -> Self {
        let versions = |name: &Name| {
            let [old, new] = [before, after].map(|tree| {
                tree.0
                    .get(name)
                    .filter(|it| it.entry.kind != Kind::Directory)
            });
            (old.is_some() || new.is_some()).then(|| Versions {
                name: name.clone(),
                old: old.map(|it| it.digest()),
                new: new.map(|it| it.digest()),
            })
        };
        let names = BTreeSet::from_iter(before.0.keys().chain(after.0.keys()));
        Self(names.into_iter().filter_map(versions).collect())
    }

    /// What is wrong with `crashed`, if anything.
    pub fn failure(&self, crashed: &CrashState) -> Option<String> {
        let node = |file: &Versions| {
            crashed
                .get(&file.name)
                .filter(|it| it.entry.kind != Kind::Directory)
        };
        let found = |file: &Versions| node(file).map(|node| node.digest());
        let state = |file: &Versions, otherwise: &str| match node(file).map(|it| it.image.length())
        {
            None => format!("`{}` is gone", file.name),
            Some(0) => format!("`{}` is empty", file.name),
            Some(length) => format!("`{}` is {otherwise}, with {length} bytes", file.name),
        };
        let mut created = self.0.iter().filter(|file| file.old.is_none());
        let unfinished = created.clone().find(|file| found(file) != file.new);
        let only_creates = self
            .0
            .iter()
            .all(|file| file.old.is_none() || file.old == file.new);
        let harmed = self
            .0
            .iter()
            .filter(|file| file.old.is_some() && found(file) != file.old);
        let mut harms = harmed.filter_map(|file| match file.new {
            Some(_) => (found(file) != file.new).then(|| state(file, "neither old nor new")),
            None => unfinished.map(|new| {
                format!(
                    "{}, and {}",
                    state(file, "changed"),
                    state(new, "not whole")
                )
            }),
        });
        harms.next().or_else(|| {
            let partial = created
                .find(|file| only_creates && found(file).is_some_and(|it| Some(it) != file.new));
            partial.map(|file| state(file, "not whole"))
        })
    }
}
