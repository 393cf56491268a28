//! One seed's settings and steps.

use super::model::{self, Contents};
use super::ops::{ArtOp, Change, Durability, Settings};
use crate::plan::{Action, Bytes, MapOp};
use crate::sizes::FileSizes;
use crate::swarm::{Actor, Dice, Menu, Stage};
use crate::volume::Site;

const BUDGETS: [u32; 5] = [16 << 20, 0, 1500, 4000, 12_000];

#[derive(Clone, Copy)]
enum Write {
    Put,
    Delete,
    PutIfAbsent,
    Swap,
    Rename,
    Batch,
}

#[derive(Clone, Copy)]
enum Read {
    Get,
    Range,
    List,
    LongestPrefix,
    Advance,
}

pub(crate) struct Habits {
    writes: Menu<Write>,
    reads: Menu<Read>,
    upkeep: Menu<ArtOp>,
    /// One key in this many is a relative of one of the stage's.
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

impl Habits {
    pub(super) fn swarm(stage: &mut Stage) -> (Settings, Self) {
        stage.swarm_values(&[(8, 12), (0, 1), (40, 4), (400, 1)]);
        let dice = &mut stage.dice;
        let settings = Settings::swarm(dice);
        let writes = {
            use Write::*;
            [
                (Put, 8),
                (Delete, 5),
                (PutIfAbsent, 1),
                (Swap, 2),
                (Rename, 2),
                (Batch, 2),
            ]
        };
        let reads = {
            use Read::*;
            [
                (Get, 4),
                (Range, 1),
                (List, 4),
                (LongestPrefix, 2),
                (Advance, 2),
            ]
        };
        let upkeep = [
            (ArtOp::Checkpoint {}, 3),
            (ArtOp::Compact {}, 1),
            (ArtOp::Stats {}, 1),
            (
                ArtOp::NextBudget {
                    bytes: dice.pick(&BUDGETS),
                },
                1,
            ),
        ];
        let habits = Self {
            writes: Menu::swarm(dice, &writes),
            reads: Menu::swarm(dice, &reads),
            upkeep: Menu::swarm(dice, &upkeep),
            relative_odds: dice.pick(&[1000, 8, 3]),
            fans: dice.one_in(8),
            guess: Contents::new(),
        };
        (settings, habits)
    }

    pub(super) fn next(&mut self, actor: Actor, stage: &mut Stage) -> Action<ArtOp> {
        match actor {
            Actor::Writer => self.write(stage),
            Actor::Reader => self.read(stage),
            Actor::Keeper => Action::Own(self.upkeep.draw(&mut stage.dice)),
            Actor::Committer => MapOp::Commit {}.into(),
        }
    }

    fn write(&mut self, stage: &mut Stage) -> Action<ArtOp> {
        let kind = self.writes.draw(&mut stage.dice);
        let changes: Vec<_> = match kind {
            Write::Put | Write::PutIfAbsent => vec![self.put(stage)],
            Write::Delete => vec![self.delete(stage)],
            Write::Swap if stage.dice.one_in(3) => vec![self.delete(stage)],
            Write::Swap => vec![self.put(stage)],
            Write::Rename => vec![self.rename(stage)],
            Write::Batch if self.fans && stage.dice.one_in(3) => fan(stage),
            Write::Batch => (0..stage.dice.skewed(15))
                .map(|_| self.any_change(stage))
                .collect(),
        };
        let action = match (kind, changes.first().cloned()) {
            (Write::Batch, _) | (_, None) => Action::Own(ArtOp::Batch {
                changes: changes.clone(),
            }),
            (Write::Swap, Some(Change::Put { key, value })) => self.swap(key, Some(value), stage),
            (Write::Swap, Some(Change::Delete { key })) => self.swap(key, None, stage),
            (Write::PutIfAbsent, Some(Change::Put { key, value })) => {
                Action::Own(ArtOp::PutIfAbsent { key, value })
            }
            (_, Some(Change::Put { key, value })) => MapOp::Put { key, value }.into(),
            (_, Some(Change::Delete { key })) => MapOp::Delete { key }.into(),
            (_, Some(Change::Rename { from, to, force })) => {
                Action::Own(ArtOp::Rename { from, to, force })
            }
        };
        if let Ok(next) = model::changed(&self.guess, &changes) {
            self.guess = next;
        }
        action
    }

    fn swap(&self, key: Bytes, value: Option<Bytes>, stage: &mut Stage) -> Action<ArtOp> {
        let old = match stage.dice.one_in(6) {
            true => Some(stage.value()),
            false => self.guess.get(&key).cloned(),
        };
        Action::Own(ArtOp::CompareAndSwap { key, old, value })
    }

    fn any_change(&self, stage: &mut Stage) -> Change {
        match stage.dice.below(7) {
            0..4 => self.put(stage),
            4 | 5 => self.delete(stage),
            _ => self.rename(stage),
        }
    }

    fn put(&self, stage: &mut Stage) -> Change {
        let (key, value) = (self.key_to_write(stage), stage.value());
        Change::Put { key, value }
    }

    fn delete(&self, stage: &mut Stage) -> Change {
        Change::Delete {
            key: self.key(stage),
        }
    }

    fn rename(&self, stage: &mut Stage) -> Change {
        Change::Rename {
            from: self.key(stage),
            to: self.key_to_write(stage),
            force: !stage.dice.one_in(3),
        }
    }

    fn read(&self, stage: &mut Stage) -> Action<ArtOp> {
        let key = self.key(stage);
        Action::Own(match self.reads.draw(&mut stage.dice) {
            Read::Get => return MapOp::get(self.perhaps_relative(key, stage)).into(),
            Read::Range => return stage.range().into(),
            Read::LongestPrefix => ArtOp::LongestPrefix {
                key: relative(&key, stage),
            },
            Read::Advance => ArtOp::Advance {
                count: stage.dice.skewed(40) as u16,
            },
            Read::List => {
                let cut = stage.dice.skewed(key.len() as u32) as usize;
                let delimiters = [
                    b'/',
                    0,
                    0xff,
                    *key.get(cut + stage.dice.below(3)).unwrap_or(&b'/'),
                ];
                ArtOp::List {
                    prefix: key[..cut].into(),
                    after: stage
                        .dice
                        .one_in(2)
                        .then(|| relative(&self.key(stage), stage)),
                    delimiter: (!stage.dice.one_in(4))
                        .then(|| [stage.dice.pick(&delimiters)][..].into()),
                    expect: None,
                }
            }
        })
    }

    /// A key that most likely has a value.
    fn key(&self, stage: &mut Stage) -> Bytes {
        if self.guess.is_empty() || stage.dice.one_in(2) {
            return stage.key();
        }
        let chosen = self.guess.keys().nth(stage.dice.below(self.guess.len()));
        chosen.cloned().unwrap_or_default()
    }

    fn key_to_write(&self, stage: &mut Stage) -> Bytes {
        self.perhaps_relative(stage.key_to_write(), stage)
    }

    fn perhaps_relative(&self, key: Bytes, stage: &mut Stage) -> Bytes {
        match stage.dice.one_in(self.relative_odds) {
            true => relative(&key, stage),
            false => key,
        }
    }
}

/// Puts or deletes a run of siblings, which takes their parent through each kind of node.
fn fan(stage: &mut Stage) -> Vec<Change> {
    let (first, count) = (stage.dice.below(16), stage.dice.below(64));
    let value = stage.dice.one_in(2).then(|| stage.value());
    let change = |sibling: usize| {
        let key = [b'*', (sibling * 67) as u8][..].into();
        match value.clone() {
            Some(value) => Change::Put { key, value },
            None => Change::Delete { key },
        }
    };
    (first..first + count).map(change).collect()
}

/// `key`, cut short or not, and then extended or not.
fn relative(key: &[u8], stage: &mut Stage) -> Bytes {
    let kept = key.len() - stage.dice.skewed(key.len() as u32) as usize;
    let tail = stage
        .dice
        .pick(&[&b""[..], b"", b"\0", b"/", b"/a", b"/b/c", b"\xff"]);
    [&key[..kept], tail].concat().into()
}
