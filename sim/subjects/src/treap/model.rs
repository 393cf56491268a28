//! What the two roots should hold.

use std::collections::BTreeMap;
use std::fmt;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use treefall_core::{Bytes, Model};

use super::Root;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Item {
    pub value: Bytes,
    pub priority: u32,
    /// The contents of the blob that it owns.
    pub blob: Option<Bytes>,
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at priority {}", self.value, self.priority)?;
        self.blob
            .iter()
            .try_for_each(|blob| write!(f, " with blob {blob}"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RootContents {
    pub entries: BTreeMap<Bytes, Item>,
    /// How many priorities have been drawn from the seed.
    pub drawn: u64,
}

impl RootContents {
    /// Puts `key` in with no blob. Without a `priority` it keeps its own, or else draws one from
    /// `seed`. Returns the old item, and whether the priority is new.
    pub(super) fn put(
        &mut self,
        key: &Bytes,
        value: Bytes,
        priority: Option<u32>,
        seed: u32,
    ) -> (Option<Item>, bool) {
        let kept = self.entries.get(key).map(|old| old.priority);
        let priority = priority.or(kept).unwrap_or_else(|| self.draw(seed));
        let item = Item {
            value,
            priority,
            blob: None,
        };
        (
            self.entries.insert(key.clone(), item),
            kept != Some(priority),
        )
    }

    /// The next priority of `seed`. Shapes replay only if the engine's is the same.
    fn draw(&mut self, seed: u32) -> u32 {
        let mut stream = ChaCha8Rng::seed_from_u64(seed.into());
        stream.set_word_pos(self.drawn.into());
        self.drawn += 1;
        stream.next_u32()
    }
}

/// The contents of `main` and of `other`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Forest(pub [RootContents; 2]);

impl Model for Forest {
    fn key_count(&self) -> usize {
        self.0.iter().map(|root| root.entries.len()).sum()
    }

    fn differences(&self, found: &Self) -> Vec<String> {
        let mut all = Vec::new();
        for (root, (expected, found)) in Root::WRITABLE.iter().zip(self.0.iter().zip(&found.0)) {
            let mut differences = expected.entries.differences(&found.entries);
            if differences.is_empty() && expected.drawn != found.drawn {
                let (expected, found) = (expected.drawn, found.drawn);
                differences.push(format!(
                    "expected {expected} priorities drawn, found {found}"
                ));
            }
            all.extend(differences.into_iter().map(|difference| match root {
                Root::Main => difference,
                _ => format!("in root {root}, {difference}"),
            }));
        }
        all
    }
}
