//! One seed's races.

use treefall_core::linearize::{Kind, Request, Transaction};
use treefall_core::{Bytes, Dice, Generator, Menu};

use super::clients::{Call, Clients};

const READERS: u32 = 5;
/// The last byte of the readers' key, which the crowd's splits will therefore move.
const ABOVE_CROWD: u8 = 0x80;

pub(crate) struct Workload {
    kinds: Menu<Kind>,
    /// A melee keeps to this many neighbouring keys, so that its clients meet.
    neighbours: usize,
    clients_max: u32,
    calls_max: u32,
    /// One race in this many is a melee of calls drawn at random, and the others are ambushes.
    melee_odds: u32,
    /// The keys that the last ambush has added.
    crowd: Option<NearbyKeys>,
    /// One call in this many does not yield.
    calm_odds: u32,
    /// A turn that ends in a yield lasts up to this many scheduling points.
    points_max: u32,
}

impl Workload {
    /// `offered` is what the engine's clients can ask, each with its weight.
    pub(crate) fn swarm(generator: &mut Generator, offered: &[(Kind, u32)]) -> Self {
        let dice = &mut generator.dice;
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

    pub(crate) fn race(&mut self, generator: &mut Generator) -> Clients {
        if !generator.dice.one_in(self.melee_odds) {
            return self.ambush(generator);
        }
        let keys = generator.neighbouring_keys(self.neighbours);
        let clients = generator.dice.within(2..=self.clients_max);
        let mut client = |_| {
            let calls = generator.dice.within(1..=self.calls_max);
            let mut call = |_| {
                let yields = generator.dice.pick(&[1, 1, 1, 2, 2, 4]);
                let is_calm = generator.dice.one_in(self.calm_odds);
                self.call(&keys, if is_calm { 0 } else { yields }, generator)
            };
            (0..calls).map(&mut call).collect()
        };
        Clients((0..clients).map(&mut client).collect())
    }

    /// Several clients stop in the middle of a call, and then another changes the ground under
    /// them. It crowds their keys with new ones, which splits nodes, or takes the last crowd away.
    fn ambush(&mut self, generator: &mut Generator) -> Clients {
        let (NearbyKeys { old, new }, kind) = match self.crowd.take() {
            Some(crowd) => (crowd, Kind::Delete),
            None => (
                self.crowd.insert(NearbyKeys::new(generator)).clone(),
                Kind::Put,
            ),
        };
        let keys = match generator.dice.one_in(if kind == Kind::Put { 4 } else { 2 }) {
            true => [&old[..], &new].concat(),
            false => old,
        };
        let victims = 0..generator.dice.within(2..=5);
        let mut clients = match generator.dice.one_in(2) {
            true => self.readers([&keys[0][..], &[ABOVE_CROWD]].concat().into(), generator),
            false => Vec::from_iter(victims.map(|_| vec![self.call(&keys, 1, generator)])),
        };
        let call = |key: Bytes| {
            let yields = usize::from(generator.dice.one_in(6));
            Call {
                request: request(kind, key.clone(), key, generator),
                yields: self.yields(kind, yields, &mut generator.dice),
            }
        };
        clients.push(new.into_iter().map(call).collect());
        Clients(clients)
    }

    /// Gets that stop at points a little apart, so that one of them is likely to have read a node
    /// and not yet validated it. The first client begins by putting the key.
    fn readers(&self, key: Bytes, generator: &mut Generator) -> Vec<Vec<Call>> {
        let dice = &mut generator.dice;
        let (first, apart) = (dice.within(0..=self.points_max), 2 * dice.within(1..=4));
        let get = |nth| Call {
            request: Request::Get { key: key.clone() },
            yields: vec![first + nth * apart],
        };
        let mut clients = Vec::from_iter((0..READERS).map(|nth| vec![get(nth)]));
        let (request, yields) = (request(Kind::Put, key.clone(), key, generator), Vec::new());
        clients[0].insert(0, Call { request, yields });
        clients
    }

    fn call(&self, keys: &[Bytes], yields: usize, generator: &mut Generator) -> Call {
        let (key, other) = (generator.dice.pick(keys), generator.dice.pick(keys));
        let kind = self.kinds.draw(&mut generator.dice);
        Call {
            request: request(kind, key, other, generator),
            yields: self.yields(kind, yields, &mut generator.dice),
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

/// Some neighbouring keys of the generator, and new ones just above the first of them.
#[derive(Clone)]
struct NearbyKeys {
    old: Vec<Bytes>,
    new: Vec<Bytes>,
}

impl NearbyKeys {
    fn new(generator: &mut Generator) -> Self {
        let old = generator.neighbouring_keys(3);
        let dice = &mut generator.dice;
        let count = dice.within(3..=8);
        let new = (0..count).map(|_| [&old[0][..], &[dice.below(32) as u8]].concat().into());
        let new = new.collect();
        Self { old, new }
    }
}

fn request(kind: Kind, key: Bytes, other: Bytes, generator: &mut Generator) -> Request {
    match kind {
        Kind::Get => Request::Get { key },
        Kind::Put => Request::Put {
            key,
            value: generator.value(),
        },
        Kind::Delete => Request::Delete { key },
        Kind::PutIfAbsent => Request::PutIfAbsent {
            key,
            value: generator.value(),
        },
        Kind::Append => Request::Append {
            key,
            value: generator.value(),
        },
        Kind::Rename => Request::Rename {
            from: key,
            to: other,
        },
        Kind::Range => Request::Range {
            from: (!generator.dice.one_in(4)).then(|| key.clone().min(other.clone())),
            to: (!generator.dice.one_in(4)).then(|| key.max(other)),
            reverse: generator.dice.one_in(2),
        },
        Kind::Transaction => {
            // A counter, a copy, a transfer between two keys, and a move.
            let (put, delete) = match generator.dice.below(4) {
                0 => (vec![key.clone()], vec![]),
                1 => (vec![other], vec![]),
                2 => (vec![key.clone(), other], vec![]),
                _ => (vec![other], vec![key.clone()]),
            };
            Request::Transaction(Transaction {
                read: key,
                put,
                value: generator.value(),
                delete,
                rollback: generator.dice.one_in(3),
            })
        }
        Kind::Write => unreachable!("no built-in engine offers it"),
        Kind::Commit => Request::Commit {},
        Kind::Evict => Request::Evict {},
        Kind::Checkpoint => Request::Checkpoint {},
        Kind::Compact => Request::Compact {},
    }
}
