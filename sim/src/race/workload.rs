//! One seed's races.

use super::request::{Call, Clients, Kind, Request};
use crate::plan::Bytes;
use crate::swarm::{Dice, Menu, Stage};

pub(crate) struct Habits {
    kinds: Menu<Kind>,
    /// A melee keeps to this many neighbouring keys, so that its clients meet.
    neighbours: usize,
    clients_max: u32,
    calls_max: u32,
    /// One race in this many is a melee of calls drawn at random, and the others are ambushes.
    melee_odds: u32,
    /// The keys that the last ambush has added.
    crowd: Option<Crowd>,
    /// One call in this many does not yield.
    calm_odds: u32,
    /// A turn that ends in a yield lasts up to this many scheduling points.
    points_max: u32,
}

impl Habits {
    /// `offered` is what the engine's clients can ask, each with its weight.
    pub(crate) fn swarm(stage: &mut Stage, offered: &[(Kind, u32)]) -> Self {
        let dice = &mut stage.dice;
        Self {
            kinds: match dice.one_in(2) {
                true => Menu::swarm(dice, offered),
                false => Menu::new(offered.to_vec()),
            },
            neighbours: dice.pick(&[2, 4, 6, 12]),
            clients_max: dice.pick(&[2, 3, 4]),
            calls_max: dice.pick(&[2, 3, 5]),
            melee_odds: dice.pick(&[1, 2, 3, 6]),
            crowd: None,
            calm_odds: dice.pick(&[2, 3, 8]),
            points_max: dice.pick(&[16, 24, 32, 64]),
        }
    }

    pub(crate) fn race(&mut self, stage: &mut Stage) -> Clients {
        if !stage.dice.one_in(self.melee_odds) {
            return self.ambush(stage);
        }
        let keys = stage.neighbouring_keys(self.neighbours);
        let clients = stage.dice.within(2..=self.clients_max);
        let mut client = |_| {
            let calls = stage.dice.within(1..=self.calls_max);
            let mut call = |_| {
                let yields = stage.dice.pick(&[1, 1, 1, 2, 2, 4]);
                let yields = if stage.dice.one_in(self.calm_odds) {
                    0
                } else {
                    yields
                };
                self.call(&keys, yields, stage)
            };
            (0..calls).map(&mut call).collect()
        };
        Clients((0..clients).map(&mut client).collect())
    }

    /// Several clients stop in the middle of a call, and then another changes the ground under
    /// them. It crowds their keys with new ones, which splits nodes, or takes the last crowd away.
    fn ambush(&mut self, stage: &mut Stage) -> Clients {
        let (Crowd { old, new }, kind) = match self.crowd.take() {
            Some(crowd) => (crowd, Kind::Delete),
            None => (self.crowd.insert(Crowd::new(stage)).clone(), Kind::Put),
        };
        let keys = match stage.dice.one_in(if kind == Kind::Put { 4 } else { 2 }) {
            true => [&old[..], &new].concat(),
            false => old,
        };
        let victims = 0..stage.dice.within(2..=5);
        let mut clients = Vec::from_iter(victims.map(|_| vec![self.call(&keys, 1, stage)]));
        let call = |key: Bytes| {
            let yields = usize::from(stage.dice.one_in(6));
            Call {
                request: request(kind, key.clone(), key, stage),
                yields: self.yields(kind, yields, &mut stage.dice),
            }
        };
        clients.push(new.into_iter().map(call).collect());
        Clients(clients)
    }

    fn call(&self, keys: &[Bytes], yields: usize, stage: &mut Stage) -> Call {
        let (key, other) = (stage.dice.pick(keys), stage.dice.pick(keys));
        let kind = self.kinds.draw(&mut stage.dice);
        Call {
            request: request(kind, key, other, stage),
            yields: self.yields(kind, yields, &mut stage.dice),
        }
    }

    /// A get is short. Other turns are long now and then, to end late in a split or a scan.
    fn yields(&self, kind: Kind, count: usize, dice: &mut Dice) -> Vec<u32> {
        let mut points = |_| {
            let stretch = match kind {
                Kind::Get => 1,
                _ => dice.pick(&[1, 1, 2, 2, 4, 8]),
            };
            dice.within(0..=self.points_max * stretch)
        };
        (0..count).map(&mut points).collect()
    }
}

/// Some neighbouring keys of the stage, and new ones just above the first of them.
#[derive(Clone)]
struct Crowd {
    old: Vec<Bytes>,
    new: Vec<Bytes>,
}

impl Crowd {
    fn new(stage: &mut Stage) -> Self {
        let old = stage.neighbouring_keys(3);
        let dice = &mut stage.dice;
        let count = dice.within(3..=8);
        let new = (0..count).map(|_| [&old[0][..], &[dice.below(32) as u8]].concat().into());
        let new = new.collect();
        Self { old, new }
    }
}

fn request(kind: Kind, key: Bytes, other: Bytes, stage: &mut Stage) -> Request {
    match kind {
        Kind::Get => Request::Get { key },
        Kind::Put => Request::Put {
            key,
            value: stage.value(),
        },
        Kind::Delete => Request::Delete { key },
        Kind::PutIfAbsent => Request::PutIfAbsent {
            key,
            value: stage.value(),
        },
        Kind::Append => Request::Append {
            key,
            value: stage.value(),
        },
        Kind::Rename => Request::Rename {
            from: key,
            to: other,
        },
        Kind::Range => Request::Range {
            from: (!stage.dice.one_in(4)).then(|| key.clone().min(other.clone())),
            to: (!stage.dice.one_in(4)).then(|| key.max(other)),
            reverse: stage.dice.one_in(2),
        },
        Kind::Commit => Request::Commit {},
        Kind::Evict => Request::Evict {},
        Kind::Checkpoint => Request::Checkpoint {},
        Kind::Compact => Request::Compact {},
    }
}
