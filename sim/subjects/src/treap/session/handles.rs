//! Operations on a handle as a whole: dropping and reopening it, its limits, and its standard traits.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use treefall_core::{Check, Halt, Reply, Violation};
use treefall_engine::treap::{Options, PersistentTreapMap, PersistentTreapSet, TreapMap, TreapSet};
use treefall_engine::{Error, Result as EngineResult};

use super::{Slot, TreapSession};
use crate::treap::{Eviction, Handle, Key, Payload, Root};

/// The most that the treap promises to take in one blob.
const BLOB_BYTES_MAX: usize = 16 << 20;

impl TreapSession {
    pub(super) fn reload(&mut self) -> Result<Reply, Halt> {
        let (root, structure) = (self.selected, self.settings.structure);
        let Some(volume) = self
            .storage
            .volume
            .clone()
            .filter(|_| root != Root::Snapshot)
        else {
            return Ok(Reply::Skipped);
        };
        let (name, options) = (root.to_string(), self.options());
        let open = || Handle::open(&volume, root, structure, options.clone());
        refused("opening a root twice", open(), |it| {
            matches!(it, Error::RootInUse(_))
        })?;

        drop(self.slots.remove(root as usize));
        let committed = self.oracle.durable().0[root as usize].clone();
        if !committed.entries.is_empty() {
            let wrong = match structure.is_set() {
                true => {
                    PersistentTreapSet::<u64>::open_in(&volume, &name, Options::new()).map(drop)
                }
                false => {
                    PersistentTreapMap::<Key, ()>::open_in(&volume, &name, Options::new()).map(drop)
                }
            };
            let names_the_stored_type = |error: &Error| match error {
                Error::WrongType(cause) => cause.contains("sequence of u8"),
                _ => false,
            };
            let misuse = "opening a root with other types";
            refused(misuse, wrong, names_the_stored_type)?;
        }
        // Opening reads a sample of the keys, so a fault can make it fail.
        self.lacks_handle = true;
        let handle = open().map_err(|error| self.halt(error))?;
        self.lacks_handle = false;
        match &handle {
            Handle::Map(map) => prints(map, &name)?,
            Handle::Set(set) => prints(set, &name)?,
            Handle::MemoryMap(_) | Handle::MemorySet(_) => {}
        }
        prints(&options, &self.budget_at_open().to_string())?;
        self.slots
            .insert(root as usize, Slot::new(handle, self.budget_at_open()));
        self.oracle.live.0[root as usize] = committed;
        Ok(Reply::Done)
    }

    pub(super) fn try_limits(&mut self) -> Result<Reply, Halt> {
        // So large a vector comes fresh from the kernel, and costs nothing while it is not touched.
        // glibc would reuse one of the blob's own size, and clear it each time.
        let zeroes = |length| {
            let mut zeroes = vec![0; 4 * BLOB_BYTES_MAX];
            zeroes.truncate(length);
            zeroes
        };
        let beyond = self.with_blobs(|map| {
            map.trash_blob(map.create_blob(zeroes(BLOB_BYTES_MAX))?)?;
            Ok(map.create_blob(zeroes(BLOB_BYTES_MAX + 1)))
        })?;
        let Some(beyond) = beyond else {
            return Ok(Reply::Skipped);
        };
        let is_invalid = |error: &Error| matches!(error, Error::InvalidInput(_));
        refused("a blob beyond the limit", beyond, is_invalid)?;
        let beyond = self.slot().handle.evict(&Eviction::Oldest(101));
        refused("evicting 101 percent", beyond, is_invalid)?;
        Ok(Reply::Done)
    }

    /// A treap in memory collects, extends, compares and prints as the standard collections do.
    pub(super) fn try_traits(&mut self) -> Result<Reply, Halt> {
        let Slot { handle, tree, .. } = self.slot();
        let pairs = || {
            tree.nodes
                .iter()
                .map(|it| (Key::new(&it.entry.key), it.entry.payload.clone()))
        };
        let keys = || pairs().map(|(key, _)| key);
        let (equalities, printed, expected) = match handle {
            Handle::MemoryMap(map) => {
                prints(&map.iter(), "Iter")?;
                let mut grown = TreapMap::<Key, Payload>::from_iter(pairs().skip(1));
                let is_short = grown != *map;
                grown.extend(pairs().take(1));
                let expected = format!("{:?}", BTreeMap::from_iter(pairs()));
                ([is_short, grown == *map], format!("{map:?}"), expected)
            }
            Handle::MemorySet(set) => {
                let mut grown = TreapSet::from_iter(keys().skip(1));
                let is_short = grown != *set;
                grown.extend(keys().take(1));
                let expected = format!("{:?}", BTreeSet::from_iter(keys()));
                ([is_short, grown == *set], format!("{set:?}"), expected)
            }
            Handle::Map(_) | Handle::Set(_) => return Ok(Reply::Skipped),
        };
        let what = "differing from a copy less one key, and equalling a whole one";
        Check::Model.same(what, [!tree.nodes.is_empty(), true], equalities)?;
        Check::Model.same("the debug form", expected, printed)?;
        Ok(Reply::Done)
    }
}

fn prints(thing: &impl Debug, part: &str) -> Result<(), Violation> {
    let printed = format!("{thing:?}");
    if printed.contains(part) {
        return Ok(());
    }
    let message = format!("expected a debug form that has {part:?}; found {printed:?}");
    Err(Check::Model.fails("the debug form", message))
}

fn refused<T>(
    misuse: &str,
    result: EngineResult<T>,
    is_apt: fn(&Error) -> bool,
) -> Result<(), Violation> {
    let found = match result {
        Err(error) if is_apt(&error) => return Ok(()),
        Err(error) => format!("another error: {error}"),
        Ok(_) => "it accepted".to_owned(),
    };
    let message = format!("expected {misuse} to be refused; found {found}");
    Err(Check::Errors.fails(misuse, message))
}
