//! One seed's settings and steps.

use strum::VariantArray;
use treefall_core::{Action, Actor, Bytes, Dice, Draw, Generator, MapOp, Menu};

use super::{
    ArtOp, Call, Change, Contents, Durability, Experiment, Listing, Rename, Settings, model,
};
use crate::file_sizes::FileSizes;
use crate::volume::{End, Site};

const BUDGETS: [u32; 5] = [16 << 20, 0, 1500, 4000, 12_000];

#[derive(Clone, Copy)]
enum Write {
    Put,
    Delete,
    PutIfAbsent,
    Swap,
    Rename,
    Batch,
    Transaction,
}

#[derive(Clone, Copy)]
enum Read {
    Get,
    Range,
    List,
    LongestPrefix,
    Advance,
}

pub(crate) struct Workload {
    writes: Menu<Write>,
    reads: Menu<Read>,
    upkeep: Menu<ArtOp>,
    /// One key in this many is a relative of one of the generator's.
    relative_odds: u32,
    /// Whether some batches are [fans](fan).
    fans: bool,
    /// What the steps drawn here would leave, if none failed.
    guess: Contents,
}

impl Settings {
    pub(super) fn swarm(dice: &mut Dice) -> Self {
        use Durability::*;
        Self {
            medium: dice.pick(&[Site::Disk, Site::Disk, Site::Disk, Site::Store]),
            durability: dice.pick(&[Written, Synced, Buffered]),
            frame: dice.pick(&[256, 64, 64, 128, 1024, 8192]),
            budget: dice.pick(&BUDGETS),
            log: dice.pick(&[16 << 20, 0, 300, 1500, 8000]),
            file: FileSizes::swarm(dice),
        }
    }
}

impl Draw<ArtOp> for Workload {
    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action<ArtOp> {
        match actor {
            Actor::Writer => self.write(generator),
            Actor::Reader => self.read(generator),
            Actor::Maintainer => Action::Own(self.upkeep.draw(&mut generator.dice)),
            Actor::Committer => MapOp::Commit {}.into(),
        }
    }
}

impl Workload {
    pub(super) fn swarm(generator: &mut Generator) -> (Settings, Self) {
        use {Read::*, Write::*};
        generator.swarm_values(&[(8, 12), (0, 1), (40, 4), (400, 1)]);
        let dice = &mut generator.dice;
        let settings = Settings::swarm(dice);

        let writes = [
            (Put, 8),
            (Delete, 5),
            (PutIfAbsent, 1),
            (Swap, 2),
            (Rename, 2),
            (Batch, 2),
            (Transaction, 3),
        ];
        let reads = [
            (Get, 4),
            (Range, 1),
            (List, 4),
            (LongestPrefix, 2),
            (Advance, 2),
        ];
        let (bytes, with) = (dice.pick(&BUDGETS), dice.pick(Experiment::VARIANTS));
        let upkeep = [
            (ArtOp::Checkpoint {}, 3),
            (ArtOp::Compact {}, 1),
            (ArtOp::Stats {}, 1),
            (ArtOp::NextBudget { bytes }, 1),
            (ArtOp::TryCopy { with }, 1),
        ];
        let workload = Self {
            writes: Menu::swarm(dice, &writes),
            reads: Menu::swarm(dice, &reads),
            upkeep: Menu::swarm(dice, &upkeep),
            relative_odds: dice.pick(&[1000, 8, 3]),
            fans: dice.one_in(8),
            guess: Contents::new(),
        };
        (settings, workload)
    }

    fn write(&mut self, generator: &mut Generator) -> Action<ArtOp> {
        let kind = self.writes.draw(&mut generator.dice);
        let changes: Vec<_> = match kind {
            Write::Transaction => return self.transaction(generator),
            Write::Put | Write::PutIfAbsent => vec![self.put(generator)],
            Write::Delete => vec![self.delete(generator)],
            Write::Swap if generator.dice.one_in(3) => vec![self.delete(generator)],
            Write::Swap => vec![self.put(generator)],
            Write::Rename => vec![self.rename(generator)],
            Write::Batch if self.fans && generator.dice.one_in(3) => fan(generator),
            Write::Batch => (0..generator.dice.skewed(15))
                .map(|_| self.any_change(generator))
                .collect(),
        };
        let action = match (kind, changes.first().cloned()) {
            (Write::Batch, _) | (_, None) => Action::Own(ArtOp::Batch {
                changes: changes.clone(),
            }),
            (Write::Swap, Some(Change::Put { key, value })) => {
                self.swap(key, Some(value), generator)
            }
            (Write::Swap, Some(Change::Delete { key })) => self.swap(key, None, generator),
            (Write::PutIfAbsent, Some(Change::Put { key, value })) => {
                Action::Own(ArtOp::PutIfAbsent { key, value })
            }
            (_, Some(change)) => change.action(),
        };
        if let Ok(next) = model::changed(&self.guess, &changes) {
            self.guess = next;
        }
        action
    }

    fn transaction(&mut self, generator: &mut Generator) -> Action<ArtOp> {
        let committed = self.guess.clone();
        let mut calls: Vec<Call> = Vec::new();
        for _ in 0..1 + generator.dice.skewed(15) {
            // Most reads are near a key that the transaction has written.
            let written = Vec::from_iter(calls.iter().flat_map(Call::keys_written).cloned());
            let key = match written.is_empty() || generator.dice.one_in(4) {
                true => self.key(generator),
                false => generator.dice.pick(&written),
            };
            let call = match generator.dice.below(12) {
                0 => Call::Get { key },
                1 => Call::LongestPrefix {
                    key: relative(&key, generator),
                },
                2 | 3 => Call::List(self.listing(&key, generator)),
                4 => Call::Reenter { key },
                _ => self.any_change(generator).into(),
            };
            if let Ok(next) = model::changed(&self.guess, call.change().as_slice()) {
                self.guess = next;
            }
            calls.push(call);
        }
        let end = match generator.dice.below(8) {
            0 => End::Error,
            1 => End::Panic,
            _ => End::Commit,
        };
        if end != End::Commit {
            self.guess = committed;
        }
        Action::Own(ArtOp::Transaction { calls, end })
    }

    fn swap(&self, key: Bytes, value: Option<Bytes>, generator: &mut Generator) -> Action<ArtOp> {
        let old = match generator.dice.one_in(6) {
            true => Some(generator.value()),
            false => self.guess.get(&key).cloned(),
        };
        Action::Own(ArtOp::CompareAndSwap { key, old, value })
    }

    fn any_change(&self, generator: &mut Generator) -> Change {
        match generator.dice.below(7) {
            0..4 => self.put(generator),
            4 | 5 => self.delete(generator),
            _ => self.rename(generator),
        }
    }

    fn put(&self, generator: &mut Generator) -> Change {
        let (key, value) = (self.key_to_write(generator), generator.value());
        Change::Put { key, value }
    }

    fn delete(&self, generator: &mut Generator) -> Change {
        Change::Delete {
            key: self.key(generator),
        }
    }

    fn rename(&self, generator: &mut Generator) -> Change {
        Change::Rename(Rename {
            from: self.key(generator),
            to: self.key_to_write(generator),
            force: !generator.dice.one_in(3),
        })
    }

    fn read(&self, generator: &mut Generator) -> Action<ArtOp> {
        let key = self.key(generator);
        Action::Own(match self.reads.draw(&mut generator.dice) {
            Read::Get => return MapOp::get(self.perhaps_relative(key, generator)).into(),
            Read::Range => return generator.range().into(),
            Read::LongestPrefix => ArtOp::LongestPrefix {
                key: relative(&key, generator),
            },
            Read::Advance => ArtOp::Advance {
                count: generator.dice.skewed(40) as u16,
            },
            Read::List => {
                let listing = self.listing(&key, generator);
                ArtOp::List {
                    prefix: listing.prefix,
                    after: listing.after,
                    delimiter: listing.delimiter,
                    expect: None,
                }
            }
        })
    }

    /// A prefix of `key`, a name to start after, and a delimiter.
    fn listing(&self, key: &[u8], generator: &mut Generator) -> Listing {
        let cut = generator.dice.skewed(key.len() as u32) as usize;
        let nearby = *key.get(cut + generator.dice.below(3)).unwrap_or(&b'/');
        let after = (generator.dice.one_in(2)).then(|| relative(&self.key(generator), generator));
        let delimiter = (!generator.dice.one_in(4))
            .then(|| [generator.dice.pick(&[b'/', 0, 0xff, nearby])][..].into());
        Listing {
            prefix: key[..cut].into(),
            after,
            delimiter,
        }
    }

    /// A key that most likely has a value.
    fn key(&self, generator: &mut Generator) -> Bytes {
        if self.guess.is_empty() || generator.dice.one_in(2) {
            return generator.key();
        }
        let chosen = self
            .guess
            .keys()
            .nth(generator.dice.below(self.guess.len()));
        chosen.cloned().unwrap_or_default()
    }

    fn key_to_write(&self, generator: &mut Generator) -> Bytes {
        self.perhaps_relative(generator.key_to_write(), generator)
    }

    fn perhaps_relative(&self, key: Bytes, generator: &mut Generator) -> Bytes {
        match generator.dice.one_in(self.relative_odds) {
            true => relative(&key, generator),
            false => key,
        }
    }
}

/// Puts or deletes a run of siblings, which takes their parent through each kind of node.
fn fan(generator: &mut Generator) -> Vec<Change> {
    let (first, count) = (generator.dice.below(16), generator.dice.below(64));
    let value = generator.dice.one_in(2).then(|| generator.value());
    let change = |sibling: usize| {
        let key = [b'*', (sibling * 67) as u8][..].into();
        Change::setting(key, value.clone())
    };
    (first..first + count).map(change).collect()
}

/// `key`, cut short or not, and then extended or not.
fn relative(key: &[u8], generator: &mut Generator) -> Bytes {
    let kept = key.len() - generator.dice.skewed(key.len() as u32) as usize;
    let tail = generator
        .dice
        .pick(&[&b""[..], b"", b"\0", b"/", b"/a", b"/b/c", b"\xff"]);
    [&key[..kept], tail].concat().into()
}
