//! What each actor does to a treap.

use std::num::NonZeroU32;

use treefall_core::{Action, Actor, Draw, Generator, MapOp, Menu};

use super::{InnerOp, Order, Root, Rule, Settings, Stop, Structure, TreapOp, Walk};
use crate::copy::FileExperiment;
use crate::volume::End;

#[derive(Clone, Copy)]
enum Move {
    Put,
    Delete,
    Insert,
    Update,
    SetPriority,
    Mutate,
    Blob,
    Get,
    Range,
    Search,
    Contains,
    FirstOrLast,
    Scan,
    Visit,
    Compare,
    ReadBlob,
    EvictAll,
    Evict,
    EvictOlderThan,
    Tick,
    EvictOldest,
    Budget,
    GoToOther,
    Snapshot,
    Compact,
    TryHandle,
    ReclaimOrVerify,
    TryCopy,
    Commit,
    Persist,
    Transaction,
    Append,
}

/// One seed's share of the operations, and its way with priorities.
pub(crate) struct Workload {
    /// By [`Actor`].
    menus: [Menu<Move>; 4],
    priorities: Priorities,
    /// For [`Priorities::Ascending`].
    priority_last: u32,
    /// A step that follows from the last one, such as giving a new blob its owner.
    sequel: Option<TreapOp>,
    /// How many more steps stay away from the main root.
    steps_away: Option<u32>,
}

#[derive(Clone, Copy)]
enum Priorities {
    Any,
    /// So few that many are equal, and the extremes among them.
    Tied,
    /// Each above the last, which makes a tree as tall as it can be.
    Ascending,
}

const WRITER: &[(Move, u32)] = &[
    (Move::Put, 30),
    (Move::Delete, 10),
    (Move::Insert, 10),
    (Move::Update, 5),
    (Move::SetPriority, 5),
    (Move::Mutate, 6),
    (Move::Blob, 8),
];

const READER: &[(Move, u32)] = &[
    (Move::Get, 10),
    (Move::Range, 3),
    (Move::Search, 5),
    (Move::Contains, 2),
    (Move::FirstOrLast, 2),
    (Move::Scan, 4),
    (Move::Visit, 4),
    (Move::Compare, 2),
    (Move::ReadBlob, 2),
];

const MAINTAINER: &[(Move, u32)] = &[
    (Move::EvictAll, 5),
    (Move::Evict, 8),
    (Move::EvictOlderThan, 3),
    (Move::Tick, 4),
    (Move::EvictOldest, 3),
    (Move::Budget, 2),
    (Move::GoToOther, 3),
    (Move::Snapshot, 6),
    (Move::Compact, 2),
    (Move::TryHandle, 3),
    (Move::ReclaimOrVerify, 1),
    (Move::TryCopy, 1),
];

const COMMITTER: &[(Move, u32)] = &[
    (Move::Commit, 8),
    (Move::Persist, 4),
    (Move::Transaction, 8),
    (Move::Append, 1),
];

impl Draw<TreapOp> for Workload {
    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action<TreapOp> {
        if self.steps_away.take_if(|steps| *steps == 0).is_some() {
            return Action::Own(TreapOp::Select { root: Root::Main });
        }
        self.steps_away = self.steps_away.map(|steps| steps - 1);
        if let Some(op) = self.sequel.take_if(|_| actor == Actor::Writer) {
            return Action::Own(op);
        }
        let chosen = self.menus[actor as usize].draw(&mut generator.dice);
        self.step_of(chosen, generator)
    }
}

impl Workload {
    pub(super) fn swarm(
        generator: &mut Generator,
        structures: &[(Structure, u32)],
    ) -> (Settings, Self) {
        generator.swarm_values(&[(8, 16), (64, 8), (600, 1)]);
        let settings = Settings {
            structure: Menu::new(structures.to_vec()).draw(&mut generator.dice),
            seed: generator.dice.seed(),
            budget: generator.dice.one_in(3).then(|| budget(generator)),
            ..Settings::default()
        };
        let dice = &mut generator.dice;
        let workload = Self {
            menus: [WRITER, READER, MAINTAINER, COMMITTER].map(|moves| Menu::swarm(dice, moves)),
            priorities: dice.pick(&[Priorities::Any, Priorities::Tied, Priorities::Ascending]),
            priority_last: u32::MAX / 2,
            sequel: None,
            steps_away: None,
        };
        (settings, workload)
    }

    fn step_of(&mut self, chosen: Move, it: &mut Generator) -> Action<TreapOp> {
        use Root::{Main, Other};
        use {Order::*, TreapOp::*, Walk::*};
        Action::Own(match chosen {
            Move::Put => return it.put().into(),
            Move::Delete => return it.delete().into(),
            Move::Get => return MapOp::get(it.key()).into(),
            Move::Range => return it.range().into(),
            Move::Commit => return MapOp::Commit {}.into(),
            Move::Insert => Insert {
                key: it.key_to_write(),
                value: it.value(),
                priority: self.priority(it),
            },
            Move::Update => Update {
                key: it.key(),
                value: it.value(),
            },
            Move::SetPriority => SetPriority {
                key: it.key(),
                priority: self.priority(it),
            },
            Move::Mutate => Mutate {
                edits: (0..it.dice.below(4)).map(|_| self.rule(it)).collect(),
                stop: stop(it),
            },
            Move::Blob => self.blob(it),
            Move::Search => Search {
                key: it.key(),
                stop: stop(it),
            },
            Move::Contains => Contains { key: it.key() },
            Move::FirstOrLast => it.dice.pick(&[First {}, Last {}]),
            Move::Scan => Scan {
                from: it.bound(),
                to: it.bound(),
                exclude_from: it.dice.one_in(2),
                include_to: it.dice.one_in(2),
                order: it.dice.pick(&[Forward, Backward, Inward]),
                limit: it.dice.one_in(3).then(|| it.dice.skewed(31)),
            },
            Move::Visit => Visit {
                walk: it.dice.pick(&[Hybrid, Hybrid, InMemory, PostOrder]),
                stop: stop(it),
            },
            Move::Compare => Compare {
                with: it.dice.pick(&[Main, Other, Other, Root::Snapshot]),
                stop: stop(it),
            },
            Move::ReadBlob => ReadBlob { key: it.key() },
            Move::EvictAll => EvictAll {},
            Move::Evict => Evict { key: it.key() },
            Move::EvictOlderThan => EvictOlderThan {
                seconds: it.dice.skewed(7),
            },
            Move::Tick => Tick {
                seconds: 1 + it.dice.skewed(3),
            },
            Move::EvictOldest => EvictOldest {
                percent: (it.dice.within(0..=10) * 10) as u8,
            },
            Move::Budget => Budget { bytes: budget(it) },
            Move::GoToOther => self.go_to(Other, it),
            Move::Snapshot => match it.dice.below(3) {
                0 => Snapshot {},
                1 => self.go_to(Root::Snapshot, it),
                _ => it.dice.pick(&[Snapshot {}, DropSnapshot {}]),
            },
            Move::Compact => Compact {},
            Move::TryHandle => it.dice.pick(&[Reload {}, TryLimits {}, TryTraits {}]),
            Move::ReclaimOrVerify => it.dice.pick(&[Reclaim {}, Verify {}]),
            Move::TryCopy => TryCopy {
                with: it.dice.pick(&FileExperiment::drawn()),
            },
            Move::Persist => Persist {},
            Move::Append => Append {
                count: it.dice.skewed(15) as u8,
                value: it.value(),
            },
            Move::Transaction => self.transaction(it),
        })
    }

    fn go_to(&mut self, root: Root, generator: &mut Generator) -> TreapOp {
        self.steps_away = Some(2 + generator.dice.skewed(15));
        TreapOp::Select { root }
    }

    fn priority(&mut self, generator: &mut Generator) -> u32 {
        match self.priorities {
            Priorities::Any => generator.dice.within(0..=u32::MAX),
            Priorities::Tied => generator.dice.pick(&[0, 1, u32::MAX / 2, u32::MAX]),
            Priorities::Ascending => {
                self.priority_last += 1;
                self.priority_last
            }
        }
    }

    fn rule(&mut self, generator: &mut Generator) -> Rule {
        let by_key = !generator.dice.one_in(3);
        Rule {
            key: by_key.then(|| generator.key()),
            every: NonZeroU32::new(if by_key { 0 } else { generator.dice.skewed(7) }),
            value: generator.dice.one_in(2).then(|| generator.value()),
            priority: generator.dice.one_in(3).then(|| self.priority(generator)),
            remove: generator.dice.one_in(if by_key { 3 } else { 8 }),
            trash: generator.dice.one_in(3),
        }
    }

    fn transaction(&mut self, generator: &mut Generator) -> TreapOp {
        let is_joint = generator.dice.one_in(3);
        let mut ops = || {
            let moves = 0..=generator.dice.skewed(7);
            Vec::from_iter(moves.flat_map(|_| self.inner_ops(generator)))
        };
        TreapOp::Transaction {
            ops: ops(),
            other: is_joint.then(ops).unwrap_or_default(),
            end: End::draw(&mut generator.dice),
        }
    }

    fn inner_ops(&mut self, generator: &mut Generator) -> Vec<InnerOp> {
        use InnerOp::*;
        let key = generator.key();
        match generator.dice.below(20) {
            0..8 => vec![Put {
                key: generator.key_to_write(),
                value: generator.value(),
                priority: generator.dice.one_in(3).then(|| self.priority(generator)),
            }],
            8..12 => vec![Delete { key }],
            12 | 13 => vec![Get { key }],
            14 => vec![Range {
                from: generator.bound(),
                to: generator.bound(),
            }],
            15 | 16 => {
                let blob = generator.value();
                let sequel = generator.dice.pick(&[
                    AttachBlob { key: key.clone() },
                    TrashBlob {},
                    Get { key },
                ]);
                vec![CreateBlob { blob }, sequel]
            }
            17 => vec![DetachBlob { key }],
            18 => vec![AttachBlob { key }],
            _ => vec![TrashBlob {}],
        }
    }

    fn blob(&mut self, generator: &mut Generator) -> TreapOp {
        use TreapOp::*;
        let (key, other) = (generator.key(), generator.key());
        let create = |it: &mut Generator| CreateBlob { blob: it.value() };
        let attach = |key, from| AttachBlob { key, from };
        let trash = |key| TrashBlob { key };
        let (op, sequel) = match generator.dice.below(10) {
            0..4 => (create(generator), Some(attach(key, None))),
            4 | 5 => (DetachBlob { key }, Some(attach(other, None))),
            6 => (DetachBlob { key }, Some(trash(None))),
            7 => (attach(key, Some(other)), None),
            8 => (trash(generator.dice.one_in(2).then_some(key)), None),
            _ => (create(generator), None),
        };
        self.sequel = sequel;
        op
    }
}

fn stop(generator: &mut Generator) -> Option<Stop> {
    generator.dice.one_in(5).then(|| Stop {
        after: generator.dice.skewed(15),
        panic: generator.dice.one_in(4),
    })
}

/// From nothing to about the whole tree.
fn budget(generator: &mut Generator) -> u32 {
    let nodes = generator.dice.skewed(generator.key_count() as u32);
    nodes * 150 + generator.dice.within(0..=40)
}
