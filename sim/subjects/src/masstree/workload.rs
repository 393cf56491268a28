//! One seed's settings and steps.

use treefall_core::linearize::Kind;
use treefall_core::{Action, Actor, Bytes, Draw, Generator, MapOp, Menu};

use super::{Ends, MassOp, Settings, Values, Width};
use crate::race;

/// One seed in this many has races.
const RACE_ODDS: u32 = 2;

/// What a client can ask, each with its weight.
pub(super) const OFFERED: &[(Kind, u32)] = &[
    (Kind::Put, 6),
    (Kind::Get, 6),
    (Kind::Delete, 6),
    (Kind::PutIfAbsent, 1),
    (Kind::Append, 1),
    (Kind::Range, 2),
];

#[derive(Clone, Copy)]
enum Write {
    Put,
    Delete,
    PutIfAbsent,
    Append,
}

#[derive(Clone, Copy)]
enum Read {
    Get,
    Range,
    Scan,
    Prefix,
}

pub(crate) struct Workload {
    writes: Menu<Write>,
    reads: Menu<Read>,
    races: Option<race::Workload>,
}

impl Draw<MassOp> for Workload {
    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action<MassOp> {
        if let Some(races) = &mut self.races
            && !generator.dice.one_in(4)
        {
            let clients = races.race(generator);
            return Action::Own(MassOp::Race { clients });
        }
        match actor {
            Actor::Reader | Actor::Maintainer => self.read(generator),
            Actor::Writer | Actor::Committer => self.write(generator),
        }
    }
}

impl Workload {
    pub(super) fn swarm(generator: &mut Generator) -> (Settings, Self) {
        use {Read::*, Write::*};
        // A prefix moves the slices' edges about, and an ending makes suffixes of each length.
        let prefix =
            b"0123456789abcdefghij"[..generator.dice.pick(&[0, 0, 0, 3, 7, 8, 15, 20])].to_vec();
        let (ending_max, padding) = (
            generator.dice.pick(&[0, 0, 3, 10, 24]),
            generator.dice.pick(b"\0\0e\xff"),
        );
        generator.reshape_keys(|key, dice| {
            [&prefix[..], key, &vec![padding; dice.below(ending_max + 1)]].concat()
        });
        let dice = &mut generator.dice;
        let settings = Settings {
            width: dice.pick(&[Width::Narrow, Width::Narrow, Width::Full]),
            values: dice.pick(&[Values::Shared, Values::Shared, Values::Inline]),
            pinned: dice.one_in(2),
        };
        let workload = Self {
            writes: Menu::swarm(
                dice,
                &[(Put, 8), (Delete, 6), (PutIfAbsent, 1), (Append, 1)],
            ),
            reads: Menu::swarm(dice, &[(Get, 4), (Range, 1), (Scan, 3), (Prefix, 2)]),
            races: (dice.one_in(RACE_ODDS)).then(|| race::Workload::swarm(generator, OFFERED)),
        };
        (settings, workload)
    }

    fn write(&self, generator: &mut Generator) -> Action<MassOp> {
        match self.writes.draw(&mut generator.dice) {
            Write::Put => generator.put().into(),
            Write::Delete => MapOp::Delete {
                key: near(generator),
            }
            .into(),
            Write::PutIfAbsent => Action::Own(MassOp::PutIfAbsent {
                key: generator.key_to_write(),
                value: generator.value(),
            }),
            Write::Append => Action::Own(MassOp::Append {
                key: generator.key(),
                value: generator.value(),
            }),
        }
    }

    fn read(&self, generator: &mut Generator) -> Action<MassOp> {
        let ends = generator.dice.pick(&[Ends::Front, Ends::Back, Ends::Both]);
        let mut bound = || (!generator.dice.one_in(3)).then(|| near(generator));
        let (from, to) = (bound(), bound());
        match self.reads.draw(&mut generator.dice) {
            Read::Get => MapOp::get(near(generator)).into(),
            Read::Range => MapOp::range(from, to).into(),
            Read::Scan => Action::Own(MassOp::Scan {
                from,
                to,
                after: generator.dice.one_in(2),
                through: generator.dice.one_in(2),
                ends,
            }),
            Read::Prefix => {
                let key = generator.key();
                let key = key[..generator.dice.below(key.len() + 1)].into();
                Action::Own(MassOp::Prefix { key, ends })
            }
        }
    }
}

/// One of the generator's keys, or now and then one cut short or made longer.
fn near(generator: &mut Generator) -> Bytes {
    let key = generator.key();
    match generator.dice.below(8) {
        1 => key[..generator.dice.below(key.len() + 1)].into(),
        2 => [&key[..], &[generator.dice.pick(b"\0a\xff")]]
            .concat()
            .into(),
        _ => key,
    }
}
