//! One way of filling a disk and then emptying the store, in which no removal may be refused.

use treefall_engine::{Error, Result};

use crate::small_disk::SmallDisk;
use crate::support::{Kind, Store};

#[derive(Clone, Copy, Debug)]
pub enum Values {
    Of(usize),
    /// Any size up to this.
    UpTo(usize),
    /// One in 16 has this size, and the others 100 bytes.
    AFewOf(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Order {
    Ascending,
    Descending,
    Random,
}

/// What comes between the refused commit and the first removal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Then {
    /// Nothing, so the refused entries are part of the next commit.
    GoOn,
    /// The refused entries are removed.
    Undo,
    /// Each commit is a transaction, so the refused one has rolled back.
    RollBack,
    Reopen,
    /// Something else takes what is left of the disk, and the store is reopened.
    LoseTheRest,
}

#[derive(Clone, Copy, Debug)]
pub struct Escape {
    pub kind: Kind,
    pub values: Values,
    pub puts_per_commit: u32,
    pub then: Then,
    pub order: Order,
    pub removals_per_commit: usize,
}

fn scramble(key: u32) -> usize {
    xxhash_rust::xxh3::xxh3_64(&key.to_le_bytes()) as usize
}

impl Values {
    fn bytes(self, key: u32) -> usize {
        match self {
            Self::Of(bytes) => bytes,
            Self::UpTo(bytes) => scramble(!key) % bytes,
            Self::AFewOf(bytes) if scramble(!key).is_multiple_of(16) => bytes,
            Self::AFewOf(_) => 100,
        }
    }
}

impl Then {
    pub const ALL: [Self; 5] = [
        Self::GoOn,
        Self::Undo,
        Self::RollBack,
        Self::Reopen,
        Self::LoseTheRest,
    ];
}

impl Escape {
    /// One key to a commit, removed at random after reopening.
    pub fn new(kind: Kind, values: Values) -> Self {
        Self {
            kind,
            values,
            puts_per_commit: 1,
            then: Then::Reopen,
            order: Order::Random,
            removals_per_commit: 1,
        }
    }

    /// Returns the bytes of the values that filled the disk.
    pub fn run(self, disk: &SmallDisk) -> Result<u64, String> {
        let at = |step: &str| {
            let step = format!("{self:?}: {step}");
            move |error: Error| format!("{step}: {error:?}")
        };
        let mut store = self.kind.open(disk).map_err(at("creating"))?;
        let committed = self.fill(&store).map_err(at("filling"))?;
        match self.then {
            Then::GoOn | Then::RollBack => {}
            Then::Undo => (committed..committed + self.puts_per_commit)
                .try_for_each(|key| store.delete(key))
                .map_err(at("undoing"))?,
            Then::Reopen | Then::LoseTheRest => {
                drop(store);
                if self.then == Then::LoseTheRest {
                    disk.fill_up();
                }
                store = self.kind.open(disk).map_err(at("reopening"))?;
            }
        }
        let mut keys = store.keys().map_err(at("reading"))?;
        assert!(keys.starts_with(&Vec::from_iter(0..committed)), "{self:?}");
        if committed == 0 {
            return Ok(0);
        }
        match self.order {
            Order::Ascending => {}
            Order::Descending => keys.reverse(),
            Order::Random => keys.sort_by_key(|&key| scramble(key)),
        }
        for (index, batch) in keys.chunks(self.removals_per_commit).enumerate() {
            let removals = Vec::from_iter(batch.iter().map(|&key| (key, None)));
            let removed = index * self.removals_per_commit;
            (self.commit(&store, &removals)).map_err(|error| {
                at(&format!("removing, after {removed} of {}", keys.len()))(error)
            })?;
        }
        drop(store);
        let store = self.kind.open(disk).map_err(at("reopening when empty"))?;
        assert_eq!(store.keys().map_err(at("reading"))?, [0; 0], "{self:?}");
        let again = self.fill(&store).map_err(at("filling again"))?;
        if again < committed / 3 {
            return Err(format!(
                "{self:?}: {committed} entries fit, and then {again}"
            ));
        }
        Ok((0..committed)
            .map(|key| self.values.bytes(key) as u64)
            .sum())
    }

    /// Commits the keys from 0 on until it is refused. Returns how many were committed.
    pub fn fill(self, store: &Store) -> Result<u32> {
        let mut committed = 0;
        loop {
            let keys = committed..committed + self.puts_per_commit;
            let puts = Vec::from_iter(keys.map(|key| (key, Some(self.values.bytes(key)))));
            match self.commit(store, &puts) {
                Err(Error::NoSpace) => return Ok(committed),
                result => result?,
            }
            committed += self.puts_per_commit;
        }
    }

    fn commit(self, store: &Store, changes: &[(u32, Option<usize>)]) -> Result<()> {
        if self.then == Then::RollBack {
            return store.transact(changes);
        }
        changes.iter().try_for_each(|&(key, bytes)| match bytes {
            Some(bytes) => store.put(key, bytes),
            None => store.delete(key),
        })?;
        store.commit()
    }
}
