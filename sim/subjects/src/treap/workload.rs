//! What each actor does to a treap.

use std::num::NonZeroU32;

use strum::VariantArray;
use treefall_core::{Action, Actor, Draw, Generator, MapOp, Menu};

use super::{InnerOp, Order, Root, Rule, Settings, Stop, Structure, TreapOp, Walk};
use crate::copy::FileExperiment;
use crate::volume::End;

type Move = fn(&mut Workload, &mut Generator) -> Action<TreapOp>;

/// One seed's share of the operations, and its way with priorities.
pub(crate) struct Workload {
    writer: Menu<Move>,
    reader: Menu<Move>,
    maintainer: Menu<Move>,
    committer: Menu<Move>,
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
    (|_, generator| generator.put().into(), 30),
    (
        |_, generator| {
            MapOp::Delete {
                key: generator.key(),
            }
            .into()
        },
        10,
    ),
    (
        |workload, generator| {
            own(TreapOp::Insert {
                key: generator.key_to_write(),
                value: generator.value(),
                priority: workload.priority(generator),
            })
        },
        10,
    ),
    (
        |_, generator| {
            own(TreapOp::Update {
                key: generator.key(),
                value: generator.value(),
            })
        },
        5,
    ),
    (
        |workload, generator| {
            own(TreapOp::SetPriority {
                key: generator.key(),
                priority: workload.priority(generator),
            })
        },
        5,
    ),
    (
        |workload, generator| {
            own(TreapOp::Mutate {
                edits: (0..generator.dice.below(4))
                    .map(|_| workload.rule(generator))
                    .collect(),
                stop: stop(generator),
            })
        },
        6,
    ),
    (Workload::blob, 8),
];

const READER: &[(Move, u32)] = &[
    (|_, generator| MapOp::get(generator.key()).into(), 10),
    (|_, generator| generator.range().into(), 3),
    (
        |_, generator| {
            own(TreapOp::Search {
                key: generator.key(),
                stop: stop(generator),
            })
        },
        5,
    ),
    (
        |_, generator| {
            own(TreapOp::Contains {
                key: generator.key(),
            })
        },
        2,
    ),
    (
        |_, generator| own(generator.dice.pick(&[TreapOp::First {}, TreapOp::Last {}])),
        2,
    ),
    (
        |_, generator| {
            own(TreapOp::Scan {
                from: generator.bound(),
                to: generator.bound(),
                exclude_from: generator.dice.one_in(2),
                include_to: generator.dice.one_in(2),
                order: generator
                    .dice
                    .pick(&[Order::Forward, Order::Backward, Order::Inward]),
                limit: generator.dice.one_in(3).then(|| generator.dice.skewed(31)),
            })
        },
        4,
    ),
    (
        |_, generator| {
            own(TreapOp::Visit {
                walk: generator.dice.pick(&[
                    Walk::Hybrid,
                    Walk::Hybrid,
                    Walk::InMemory,
                    Walk::PostOrder,
                ]),
                stop: stop(generator),
            })
        },
        4,
    ),
    (
        |_, generator| {
            own(TreapOp::Compare {
                with: generator
                    .dice
                    .pick(&[Root::Main, Root::Other, Root::Other, Root::Snapshot]),
                stop: stop(generator),
            })
        },
        2,
    ),
    (
        |_, generator| {
            own(TreapOp::ReadBlob {
                key: generator.key(),
            })
        },
        2,
    ),
];

const KEEPER: &[(Move, u32)] = &[
    (|_, _| own(TreapOp::EvictAll {}), 5),
    (
        |_, generator| {
            own(TreapOp::Evict {
                key: generator.key(),
            })
        },
        8,
    ),
    (
        |_, generator| {
            own(TreapOp::EvictOlderThan {
                seconds: generator.dice.skewed(7),
            })
        },
        3,
    ),
    (
        |_, generator| {
            own(TreapOp::Tick {
                seconds: 1 + generator.dice.skewed(3),
            })
        },
        4,
    ),
    (
        |_, generator| {
            own(TreapOp::EvictOldest {
                percent: (generator.dice.within(0..=10) * 10) as u8,
            })
        },
        3,
    ),
    (
        |_, generator| {
            own(TreapOp::Budget {
                bytes: budget(generator),
            })
        },
        2,
    ),
    (
        |workload, generator| workload.go_to(Root::Other, generator),
        3,
    ),
    (
        |workload, generator| match generator.dice.below(3) {
            0 => own(TreapOp::Snapshot {}),
            1 => workload.go_to(Root::Snapshot, generator),
            _ => own(generator
                .dice
                .pick(&[TreapOp::Snapshot {}, TreapOp::DropSnapshot {}])),
        },
        6,
    ),
    (|_, _| own(TreapOp::Compact {}), 2),
    (
        |_, generator| {
            own(generator.dice.pick(&[
                TreapOp::Reload {},
                TreapOp::TryLimits {},
                TreapOp::TryTraits {},
            ]))
        },
        3,
    ),
    (
        |_, generator| {
            own(generator
                .dice
                .pick(&[TreapOp::Reclaim {}, TreapOp::Verify {}]))
        },
        1,
    ),
    (
        |_, generator| {
            own(TreapOp::TryCopy {
                with: generator.dice.pick(FileExperiment::VARIANTS),
            })
        },
        1,
    ),
];

const COMMITTER: &[(Move, u32)] = &[
    (|_, _| MapOp::Commit {}.into(), 2),
    (|_, _| own(TreapOp::Persist {}), 1),
    (Workload::transaction, 2),
];

impl Draw<TreapOp> for Workload {
    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action<TreapOp> {
        if self.steps_away.take_if(|steps| *steps == 0).is_some() {
            return own(TreapOp::Select { root: Root::Main });
        }
        self.steps_away = self.steps_away.map(|steps| steps - 1);
        let menu = match actor {
            Actor::Writer => match self.sequel.take() {
                Some(op) => return own(op),
                None => &self.writer,
            },
            Actor::Reader => &self.reader,
            Actor::Maintainer => &self.maintainer,
            Actor::Committer => &self.committer,
        };
        menu.draw(&mut generator.dice)(self, generator)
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
            writer: Menu::swarm(dice, WRITER),
            reader: Menu::swarm(dice, READER),
            maintainer: Menu::swarm(dice, KEEPER),
            committer: Menu::swarm(dice, COMMITTER),
            priorities: dice.pick(&[Priorities::Any, Priorities::Tied, Priorities::Ascending]),
            priority_last: u32::MAX / 2,
            sequel: None,
            steps_away: None,
        };
        (settings, workload)
    }

    fn go_to(&mut self, root: Root, generator: &mut Generator) -> Action<TreapOp> {
        self.steps_away = Some(2 + generator.dice.skewed(15));
        own(TreapOp::Select { root })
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

    fn transaction(&mut self, generator: &mut Generator) -> Action<TreapOp> {
        let is_joint = generator.dice.one_in(3);
        let mut ops = || {
            let moves = 0..=generator.dice.skewed(7);
            Vec::from_iter(moves.flat_map(|_| self.inner_ops(generator)))
        };
        own(TreapOp::Transaction {
            ops: ops(),
            other: is_joint.then(ops).unwrap_or_default(),
            end: End::draw(&mut generator.dice),
        })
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

    fn blob(&mut self, generator: &mut Generator) -> Action<TreapOp> {
        let (key, other) = (generator.key(), generator.key());
        let attach = |key| TreapOp::AttachBlob { key, from: None };
        let (op, sequel) = match generator.dice.below(10) {
            0..4 => (
                TreapOp::CreateBlob {
                    blob: generator.value(),
                },
                Some(attach(key)),
            ),
            4 | 5 => (TreapOp::DetachBlob { key }, Some(attach(other))),
            6 => (
                TreapOp::DetachBlob { key },
                Some(TreapOp::TrashBlob { key: None }),
            ),
            7 => (
                TreapOp::AttachBlob {
                    key,
                    from: Some(other),
                },
                None,
            ),
            8 => (
                TreapOp::TrashBlob {
                    key: generator.dice.one_in(2).then_some(key),
                },
                None,
            ),
            _ => (
                TreapOp::CreateBlob {
                    blob: generator.value(),
                },
                None,
            ),
        };
        self.sequel = sequel;
        own(op)
    }
}

fn own(op: TreapOp) -> Action<TreapOp> {
    Action::Own(op)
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
