//! What each actor does to a treap.

use std::num::NonZeroU32;

use super::ops::{Order, Root, Rule, Settings, Stop, Structure, TreapOp, Walk};
use crate::plan::{Action, MapOp};
use crate::swarm::{Actor, Menu, Stage};

type Move = fn(&mut Habits, &mut Stage) -> Action<TreapOp>;

/// One seed's share of the operations, and its way with priorities.
pub(crate) struct Habits {
    writer: Menu<Move>,
    reader: Menu<Move>,
    keeper: Menu<Move>,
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
    (|_, stage| stage.put().into(), 30),
    (|_, stage| MapOp::Delete { key: stage.key() }.into(), 10),
    (
        |habits, stage| {
            own(TreapOp::Insert {
                key: stage.key_to_write(),
                value: stage.value(),
                priority: habits.priority(stage),
            })
        },
        10,
    ),
    (
        |_, stage| {
            own(TreapOp::Update {
                key: stage.key(),
                value: stage.value(),
            })
        },
        5,
    ),
    (
        |habits, stage| {
            own(TreapOp::SetPriority {
                key: stage.key(),
                priority: habits.priority(stage),
            })
        },
        5,
    ),
    (
        |habits, stage| {
            own(TreapOp::Mutate {
                edits: (0..stage.dice.below(4))
                    .map(|_| habits.rule(stage))
                    .collect(),
                stop: stop(stage),
            })
        },
        6,
    ),
    (Habits::blob, 8),
];

const READER: &[(Move, u32)] = &[
    (|_, stage| MapOp::get(stage.key()).into(), 10),
    (|_, stage| stage.range().into(), 3),
    (
        |_, stage| {
            own(TreapOp::Search {
                key: stage.key(),
                stop: stop(stage),
            })
        },
        5,
    ),
    (|_, stage| own(TreapOp::Contains { key: stage.key() }), 2),
    (
        |_, stage| own(stage.dice.pick(&[TreapOp::First {}, TreapOp::Last {}])),
        2,
    ),
    (
        |_, stage| {
            own(TreapOp::Scan {
                from: stage.bound(),
                to: stage.bound(),
                exclude_from: stage.dice.one_in(2),
                include_to: stage.dice.one_in(2),
                order: stage
                    .dice
                    .pick(&[Order::Forward, Order::Backward, Order::Inward]),
                limit: stage.dice.one_in(3).then(|| stage.dice.skewed(31)),
            })
        },
        4,
    ),
    (
        |_, stage| {
            own(TreapOp::Visit {
                walk: stage.dice.pick(&[
                    Walk::Hybrid,
                    Walk::Hybrid,
                    Walk::InMemory,
                    Walk::PostOrder,
                ]),
                stop: stop(stage),
            })
        },
        4,
    ),
    (
        |_, stage| {
            own(TreapOp::Compare {
                with: stage
                    .dice
                    .pick(&[Root::Main, Root::Other, Root::Other, Root::Snapshot]),
                stop: stop(stage),
            })
        },
        2,
    ),
    (|_, stage| own(TreapOp::ReadBlob { key: stage.key() }), 2),
];

const KEEPER: &[(Move, u32)] = &[
    (|_, _| own(TreapOp::EvictAll {}), 5),
    (|_, stage| own(TreapOp::Evict { key: stage.key() }), 8),
    (
        |_, stage| {
            own(TreapOp::EvictOlderThan {
                seconds: stage.dice.skewed(7),
            })
        },
        3,
    ),
    (
        |_, stage| {
            own(TreapOp::Tick {
                seconds: 1 + stage.dice.skewed(3),
            })
        },
        4,
    ),
    (
        |_, stage| {
            own(TreapOp::EvictOldest {
                percent: (stage.dice.within(0..=10) * 10) as u8,
            })
        },
        3,
    ),
    (
        |_, stage| {
            own(TreapOp::Budget {
                bytes: budget(stage),
            })
        },
        2,
    ),
    (|habits, stage| habits.go_to(Root::Other, stage), 3),
    (
        |habits, stage| match stage.dice.below(3) {
            0 => own(TreapOp::Snapshot {}),
            1 => habits.go_to(Root::Snapshot, stage),
            _ => own(stage
                .dice
                .pick(&[TreapOp::Snapshot {}, TreapOp::DropSnapshot {}])),
        },
        6,
    ),
    (|_, _| own(TreapOp::Compact {}), 2),
    (
        |_, stage| {
            own(stage.dice.pick(&[
                TreapOp::Reload {},
                TreapOp::TryLimits {},
                TreapOp::TryTraits {},
            ]))
        },
        3,
    ),
    (
        |_, stage| own(stage.dice.pick(&[TreapOp::Reclaim {}, TreapOp::Verify {}])),
        1,
    ),
];

const COMMITTER: &[(Move, u32)] = &[
    (|_, _| MapOp::Commit {}.into(), 2),
    (|_, _| own(TreapOp::Persist {}), 1),
];

impl Habits {
    pub(super) fn swarm(stage: &mut Stage, structures: &[(Structure, u32)]) -> (Settings, Self) {
        stage.swarm_values(&[(8, 16), (64, 8), (600, 1)]);
        let settings = Settings {
            structure: Menu::new(structures.to_vec()).draw(&mut stage.dice),
            seed: stage.dice.seed(),
            budget: stage.dice.one_in(3).then(|| budget(stage)),
            ..Settings::default()
        };
        let dice = &mut stage.dice;
        let habits = Self {
            writer: Menu::swarm(dice, WRITER),
            reader: Menu::swarm(dice, READER),
            keeper: Menu::swarm(dice, KEEPER),
            committer: Menu::swarm(dice, COMMITTER),
            priorities: dice.pick(&[Priorities::Any, Priorities::Tied, Priorities::Ascending]),
            priority_last: u32::MAX / 2,
            sequel: None,
            steps_away: None,
        };
        (settings, habits)
    }

    pub(super) fn next(&mut self, actor: Actor, stage: &mut Stage) -> Action<TreapOp> {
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
            Actor::Keeper => &self.keeper,
            Actor::Committer => &self.committer,
        };
        menu.draw(&mut stage.dice)(self, stage)
    }

    fn go_to(&mut self, root: Root, stage: &mut Stage) -> Action<TreapOp> {
        self.steps_away = Some(2 + stage.dice.skewed(15));
        own(TreapOp::Select { root })
    }

    fn priority(&mut self, stage: &mut Stage) -> u32 {
        match self.priorities {
            Priorities::Any => stage.dice.within(0..=u32::MAX),
            Priorities::Tied => stage.dice.pick(&[0, 1, u32::MAX / 2, u32::MAX]),
            Priorities::Ascending => {
                self.priority_last += 1;
                self.priority_last
            }
        }
    }

    fn rule(&mut self, stage: &mut Stage) -> Rule {
        let by_key = !stage.dice.one_in(3);
        Rule {
            key: by_key.then(|| stage.key()),
            every: NonZeroU32::new(if by_key { 0 } else { stage.dice.skewed(7) }),
            value: stage.dice.one_in(2).then(|| stage.value()),
            priority: stage.dice.one_in(3).then(|| self.priority(stage)),
            remove: stage.dice.one_in(if by_key { 3 } else { 8 }),
            trash: stage.dice.one_in(3),
        }
    }

    fn blob(&mut self, stage: &mut Stage) -> Action<TreapOp> {
        let (key, other) = (stage.key(), stage.key());
        let attach = |key| TreapOp::AttachBlob { key, from: None };
        let (op, sequel) = match stage.dice.below(10) {
            0..4 => (
                TreapOp::CreateBlob {
                    blob: stage.value(),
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
                    key: stage.dice.one_in(2).then_some(key),
                },
                None,
            ),
            _ => (
                TreapOp::CreateBlob {
                    blob: stage.value(),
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

fn stop(stage: &mut Stage) -> Option<Stop> {
    stage.dice.one_in(5).then(|| Stop {
        after: stage.dice.skewed(15),
        panic: stage.dice.one_in(4),
    })
}

/// From nothing to about the whole tree.
fn budget(stage: &mut Stage) -> u32 {
    let nodes = stage.dice.skewed(stage.key_count() as u32);
    nodes * 150 + stage.dice.within(0..=40)
}
