//! One seed's keys and values.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::{Dice, Menu};
use crate::{Action, Bytes, Limits, MapOp};

/// A shorter value reads better as text, and compresses no more.
const NOISE_BYTES_MIN: usize = 16;
const REPLACING_KEYS: usize = 100;

/// What a workload draws its steps from. It guesses at the contents, and never sees an engine.
pub struct Generator {
    pub dice: Dice,
    /// In the order in which they are first written.
    keys: Vec<Bytes>,
    /// `keys` in ascending order, once that has been needed.
    sorted: Vec<Bytes>,
    /// How many of `keys` have been written.
    written: usize,
    value_lengths: RangeInclusive<usize>,
    value_ceilings: Menu<u32>,
    /// Values are numbered, so that a stale one never passes for a fresh one.
    values_drawn: u32,
    /// Otherwise they repeat their number, and an engine that compresses them writes little.
    pub values_are_noise: bool,
}

#[derive(Clone, Copy)]
enum KeyShape {
    Sequential,
    Clustered,
    Random,
    /// Empty, zero bytes, 0xff bytes, and prefixes of each other.
    Awkward,
    Long,
}

impl Generator {
    /// A generator with `count` distinct keys, or fewer if the limits allow no more.
    pub fn new(mut dice: Dice, count: usize, limits: &Limits) -> Self {
        use KeyShape::*;
        let shapes = [
            (Sequential, 4),
            (Clustered, 3),
            (Random, 3),
            (Awkward, 3),
            (Long, 1),
        ];
        let shapes = Menu::swarm(&mut dice, &shapes);
        let mut distinct = BTreeSet::new();
        let mut keys = Vec::new();
        for index in 0..count * 4 {
            let mut key = key(shapes.draw(&mut dice), index, &mut dice);
            key.resize(key.len().clamp(*limits.key.start(), *limits.key.end()), 0);
            let key = Bytes::from(key);
            if distinct.insert(key.clone()) {
                keys.push(key);
            }
            if keys.len() == count {
                break;
            }
        }
        match dice.below(4) {
            0 | 1 => {}
            2 => keys.sort(),
            _ => keys.sort_by(|a, b| b.cmp(a)),
        }
        Self {
            dice,
            keys,
            sorted: Vec::new(),
            written: 0,
            value_lengths: limits.value.clone(),
            value_ceilings: Menu::new(vec![(8, 1)]),
            values_drawn: 0,
            values_are_noise: false,
        }
    }

    /// Sets how long values get: each is drawn up to one of these weighted lengths.
    pub fn swarm_values(&mut self, ceilings: &[(u32, u32)]) {
        self.value_ceilings = Menu::swarm(&mut self.dice, ceilings);
    }

    /// A key that has most likely been written.
    pub fn key(&mut self) -> Bytes {
        let among = if self.dice.one_in(8) {
            self.keys.len()
        } else {
            self.written.max(1)
        };
        self.keys[self.dice.below(among)].clone()
    }

    /// A key to write: a new one half of the time, while there are any.
    pub fn key_to_write(&mut self) -> Bytes {
        if self.written < self.keys.len() && !self.dice.one_in(2) {
            return self.new_key();
        }
        let key = self.dice.below(self.written.max(1));
        self.written = self.written.max(1);
        self.keys[key].clone()
    }

    pub(crate) fn new_key(&mut self) -> Bytes {
        self.written = (self.written + 1).min(self.keys.len());
        self.keys[self.written - 1].clone()
    }

    pub(crate) fn written_keys(&self) -> &[Bytes] {
        &self.keys[..self.written]
    }

    pub fn value(&mut self) -> Bytes {
        let ceiling = self.value_ceilings.draw(&mut self.dice);
        self.value_up_to(ceiling)
    }

    pub(crate) fn value_up_to(&mut self, ceiling: u32) -> Bytes {
        let length = self.dice.within(ceiling / 16..=ceiling) as usize;
        self.value_of(length)
    }

    fn value_of(&mut self, length: usize) -> Bytes {
        self.values_drawn += 1;
        let length = length.clamp(*self.value_lengths.start(), *self.value_lengths.end());
        match self.values_are_noise && length > NOISE_BYTES_MIN {
            true => Bytes::noise(self.values_drawn.into(), length),
            false => Bytes::repeated(format!("{}.", self.values_drawn).as_bytes(), length),
        }
    }

    /// From now on most keys are those that `key` draws, and all count as written.
    pub(crate) fn replace_keys(&mut self, mut key: impl FnMut(&mut Dice) -> Bytes) {
        let count = REPLACING_KEYS.max(3 * self.keys.len());
        self.keys.extend((0..count).map(|_| key(&mut self.dice)));
        self.written = self.keys.len();
    }

    /// Either end of a range. Two of them are as often inverted as not, and now and then equal.
    pub fn bound(&mut self) -> Option<Bytes> {
        (!self.dice.one_in(3)).then(|| self.key())
    }

    pub fn put(&mut self) -> MapOp {
        let (key, value) = (self.key_to_write(), self.value());
        MapOp::Put { key, value }
    }

    pub fn delete(&mut self) -> MapOp {
        MapOp::Delete { key: self.key() }
    }

    /// `action` again if it is a delete, and if it is a put then with a new value of the same length.
    pub(super) fn rewrite(&mut self, action: &Action) -> Option<MapOp> {
        match action {
            Action::Map(MapOp::Put { key, value }) => {
                let (key, value) = (key.clone(), self.value_of(value.len()));
                Some(MapOp::Put { key, value })
            }
            Action::Map(delete @ MapOp::Delete { .. }) => Some(delete.clone()),
            _ => None,
        }
    }

    pub fn range(&mut self) -> MapOp {
        MapOp::range(self.bound(), self.bound())
    }

    /// Changes each key, before any is written. Keys that become equal count as one.
    pub fn reshape_keys(&mut self, mut reshape: impl FnMut(&[u8], &mut Dice) -> Vec<u8>) {
        let mut distinct = BTreeSet::new();
        self.keys.retain_mut(|key| {
            *key = reshape(key, &mut self.dice).into();
            distinct.insert(key.clone())
        });
    }

    /// Up to `count` keys that have none of the others between them, near one that has been written.
    pub fn neighbouring_keys(&mut self, count: usize) -> Vec<Bytes> {
        if self.sorted.is_empty() {
            self.sorted = self.keys.clone();
            self.sorted.sort();
        }
        let key = self.key_to_write();
        let at = self.sorted.partition_point(|other| *other < key);
        let start = at.saturating_sub(self.dice.below(count));
        self.sorted[start..].iter().take(count).cloned().collect()
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }
}

fn key(shape: KeyShape, index: usize, dice: &mut Dice) -> Vec<u8> {
    match shape {
        KeyShape::Sequential => (index as u64).to_be_bytes().into(),
        KeyShape::Clustered => format!("dir{}/file{index}", dice.below(4)).into(),
        KeyShape::Random => (0..=dice.below(12))
            .map(|_| dice.below(256) as u8)
            .collect(),
        KeyShape::Awkward => {
            let length = dice.below(3 + (index + 1).ilog2() as usize);
            (0..length).map(|_| dice.pick(b"\0\0aa\xff")).collect()
        }
        KeyShape::Long => {
            let prefix = "k".repeat(dice.pick(&[40, 130, 300, 1000]));
            format!("{prefix}{index}").into()
        }
    }
}
