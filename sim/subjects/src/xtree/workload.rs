//! One seed's settings and steps.

use strum::VariantArray;
use treefall_core::{Action, Actor, Dice, Draw, Generator, MapOp, Menu};

use super::{Experiment, Index, InnerOp, Misshape, Relation, Scale, Settings, XTreeOp};
use crate::file_sizes::FileSizes;
use crate::volume::{End, Site};

const BUDGETS: [u32; 5] = [16 << 20, 0, 1200, 5000, 20000];

#[derive(Clone, Copy)]
enum Move {
    Put,
    Place,
    Delete,
    /// Clears the selected index, most of the time, and then bulk-loads it.
    Refill,
    Misuse,
    Get,
    Range,
    Query(Relation),
    Nearest,
    Select,
    Budget,
    Snapshot,
    DropSnapshot,
    Compact,
    Reclaim,
    Verify,
    TryCopy,
    Commit,
    Persist,
    Migrate,
    Transaction,
    /// Empties `other`, most of the time, writes to the draft, and then converts that.
    Convert,
}

pub(crate) struct Workload {
    /// By [`Actor`].
    menus: [Menu<Move>; 4],
    settings: Settings,
    /// The rest of a move that takes several steps, last first.
    pending: Vec<Action<XTreeOp>>,
}

impl Draw<XTreeOp> for Workload {
    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action<XTreeOp> {
        if self.pending.is_empty() {
            let chosen = self.menus[actor as usize].draw(&mut generator.dice);
            self.pending = self.steps_of(chosen, generator);
            self.pending.reverse();
        }
        self.pending.pop().expect("every move has a step")
    }
}

impl Workload {
    pub(super) fn swarm(generator: &mut Generator) -> (Settings, Self) {
        use {Move::*, Relation::*};
        generator.swarm_values(&[(8, 12), (0, 1), (40, 2), (400, 1)]);
        let dice = &mut generator.dice;
        let spread = dice.pick(&[15, 0, 1, 3, 100, 30_000]);
        let settings = Settings {
            medium: dice.pick(&[Site::Disk, Site::Store]),
            dimensions: match dice.one_in(40) {
                true => dice.pick(&[17, 66]),
                false => dice.pick(&[2, 1, 2, 3, 3, 6]),
            },
            leaf: dice.pick(&[2, 2, 3, 4, 7, 12]),
            fanout: dice.pick(&[3, 3, 4, 5, 10]),
            blocks: dice.pick(&[3, 1, 2, 4, 40]),
            overlap: dice.pick(&[20, 20, 0, 5, 60]),
            budget: Some(dice.pick(&BUDGETS)),
            scale: dice.pick(&[Scale::Unit, Scale::Unit, Scale::Huge, Scale::Tiny]),
            spread,
            extent: dice.pick(&[0, 0, 1, spread / 4, spread]),
            file: FileSizes::swarm(dice),
        };
        let writes = [
            (Put, 20),
            (Place, 20),
            (Delete, 20),
            (Refill, 1),
            (Misuse, 1),
        ];
        let [intersecting, within, containing] = [Intersecting, Within, Containing].map(Query);
        let reads = [
            (Nearest, 4),
            (intersecting, 3),
            (within, 2),
            (containing, 2),
            (Get, 1),
            (Range, 1),
        ];
        let upkeep = [
            (Select, 4),
            (Budget, 2),
            (Snapshot, 2),
            (DropSnapshot, 1),
            (Compact, 2),
            (Reclaim, 1),
            (Verify, 1),
            (TryCopy, 1),
        ];
        let commits = [
            (Commit, 8),
            (Persist, 3),
            (Convert, 2),
            (Migrate, 1),
            (Transaction, 8),
        ];
        let workload = Self {
            menus: [&writes[..], &reads, &upkeep, &commits].map(|moves| Menu::swarm(dice, moves)),
            settings: settings.clone(),
            pending: Vec::new(),
        };
        (settings, workload)
    }

    fn steps_of(&self, chosen: Move, generator: &mut Generator) -> Vec<Action<XTreeOp>> {
        use Index::*;
        let select = |index| Action::Own(XTreeOp::Select { index });
        let Settings { spread, extent, .. } = self.settings;
        let dice = &mut generator.dice;
        let op = match chosen {
            Move::Put => return vec![generator.put().into()],
            Move::Delete => return vec![generator.delete().into()],
            Move::Get => return vec![MapOp::get(generator.key()).into()],
            Move::Range => return vec![generator.range().into()],
            Move::Commit => return vec![MapOp::Commit {}.into()],
            Move::Refill => {
                let clear = (!dice.one_in(4)).then_some(XTreeOp::Clear {});
                let count = dice.skewed(80) as usize;
                let count = count.min(generator.key_count());
                let keys = (0..count).map(|_| generator.key_to_write()).collect();
                let load = XTreeOp::BulkLoad { keys };
                return clear.into_iter().chain([load]).map(Action::Own).collect();
            }
            Move::Convert => {
                let mut steps = Vec::new();
                if !dice.one_in(4) {
                    steps.push(select(Other));
                    steps.extend([XTreeOp::Clear {}, XTreeOp::Persist {}].map(Action::Own));
                }
                let (write, then) = (
                    dice.pick(&[Move::Place, Move::Refill]),
                    dice.pick(&Index::DURABLE),
                );
                steps.push(select(Draft));
                steps.extend(self.steps_of(write, generator));
                steps.extend([Action::Own(XTreeOp::Convert {}), select(then)]);
                return steps;
            }
            Move::Place => XTreeOp::Place {
                at: self.point(dice),
                size: self.sides(extent, dice),
                key: generator.key_to_write(),
                value: generator.value(),
            },
            Move::Query(relation) => XTreeOp::Query {
                relation,
                at: self.point(dice),
                size: self.sides(dice.pick(&[0, extent, spread, 2 * spread]), dice),
                expect: None,
            },
            Move::Nearest => XTreeOp::Nearest {
                at: self.point(dice),
                count: dice.skewed(100) as u16,
                expect: None,
            },
            Move::Misuse => {
                use Misshape::*;
                let with = dice.pick(&[NotANumber, Inverted, WrongDimensions]);
                XTreeOp::Misuse { with }
            }
            Move::Select => XTreeOp::Select {
                index: dice.pick(&[Main, Main, Main, Other, Draft, Snapshot]),
            },
            Move::Budget => XTreeOp::Budget {
                bytes: dice.pick(&BUDGETS),
            },
            Move::Snapshot => XTreeOp::Snapshot {},
            Move::DropSnapshot => XTreeOp::DropSnapshot {},
            Move::Compact => XTreeOp::Compact {},
            Move::Reclaim => XTreeOp::Reclaim {},
            Move::Verify => XTreeOp::Verify {},
            Move::TryCopy => XTreeOp::TryCopy {
                with: dice.pick(Experiment::VARIANTS),
            },
            Move::Migrate => XTreeOp::Migrate {},
            Move::Transaction => {
                let (is_joint, end) = (dice.one_in(3), End::draw(dice));
                let mut ops = || {
                    let count = 0..=generator.dice.skewed(15);
                    Vec::from_iter(count.map(|_| self.inner_op(generator)))
                };
                XTreeOp::Transaction {
                    ops: ops(),
                    other: is_joint.then(ops).unwrap_or_default(),
                    end,
                }
            }
            Move::Persist => XTreeOp::Persist {},
        };
        vec![Action::Own(op)]
    }

    fn inner_op(&self, generator: &mut Generator) -> InnerOp {
        use Relation::*;
        let dice = &mut generator.dice;
        match dice.below(12) {
            0..6 => InnerOp::Put {
                at: dice.one_in(2).then(|| self.point(dice)),
                key: generator.key_to_write(),
                value: generator.value(),
            },
            6..10 => InnerOp::Delete {
                key: generator.key(),
            },
            10 => InnerOp::Query {
                relation: dice.pick(&[Intersecting, Within, Containing]),
                at: self.point(dice),
                size: self.sides(dice.pick(&[0, self.settings.spread]), dice),
            },
            _ => InnerOp::Nearest {
                at: self.point(dice),
                count: dice.skewed(100) as u16,
            },
        }
    }

    /// Among the boxes of `put`, or a little below them.
    fn point(&self, dice: &mut Dice) -> Vec<i16> {
        let spread = u32::from(self.settings.spread);
        let coordinate =
            |_| (dice.within(0..=spread + spread / 3) as i32 - spread as i32 / 3) as i16;
        (0..self.settings.dimensions).map(coordinate).collect()
    }

    fn sides(&self, most: u16, dice: &mut Dice) -> Vec<u16> {
        let axes = (0..self.settings.dimensions).filter(|_| most > 0);
        axes.map(|_| dice.within(0..=most.into()) as u16).collect()
    }
}
