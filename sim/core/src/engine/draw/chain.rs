//! Faults in a chain: a call fails, the application goes on in one way or another, and the power fails.
//!
//! A defence against a failed sync often shows only if the next thing is a reopening, and the one after
//! that a crash. Faults that are drawn one by one seldom line up so.

use treefall_disk::fault::{Fault, FaultKind};

use super::fault_swarm::FaultSwarm;
use crate::{Action, Actor, Dice, Generator, Io, LifeOp, MapOp, Menu, Profile, Step};

/// One seed in this many has chains.
const SEED_ODDS: u32 = 4;
/// Between its first fault and its crash, a chain has up to this many links.
const LINKS_MAX: u32 = 3;

/// What a chain can begin with, and how often.
const FAILURES: [(FaultKind, u32); 5] = [
    (FaultKind::SyncError, 5),
    (FaultKind::WriteError, 2),
    (FaultKind::ShortWrite, 2),
    (FaultKind::NoSpace, 1),
    (FaultKind::Kill, 1),
];

/// What happens after a failure.
#[derive(Clone, Copy)]
enum Link {
    Reopen,
    Kill,
    Commit,
    WriteAndCommit,
    Maintenance,
    DropCache,
}

pub(super) struct Chains {
    failures: FaultSwarm,
    crashes: FaultSwarm,
    links: Menu<Link>,
    /// One commit in this many begins a chain.
    odds: u32,
}

impl Chains {
    /// `None` if this seed has none, or the subject cannot have any.
    pub(super) fn swarm(profile: &Profile, swarm: &FaultSwarm, dice: &mut Dice) -> Option<Self> {
        let is_possible = |kind| profile.faults.contains(&kind);
        let failures = Vec::from_iter(FAILURES.into_iter().filter(|&(it, _)| is_possible(it)));
        if failures.is_empty() || !is_possible(FaultKind::Crash) || !dice.one_in(SEED_ODDS) {
            return None;
        }
        let links = vec![
            (Link::Reopen, 6),
            (Link::Kill, 2 * u32::from(is_possible(FaultKind::Kill))),
            (Link::Commit, 2),
            (Link::WriteAndCommit, 4),
            (Link::Maintenance, 2),
            (
                Link::DropCache,
                u32::from(is_possible(FaultKind::SyncError)),
            ),
        ];
        Some(Self {
            failures: swarm.only(failures),
            crashes: swarm.only(vec![(FaultKind::Crash, 1)]),
            links: Menu::new(links),
            odds: dice.pick(&[2, 4, 8]),
        })
    }

    /// The fault with which a chain begins in a step that does `io`, if one does.
    pub(super) fn begin(&self, io: Io, dice: &mut Dice) -> Option<Fault> {
        let odds = match io {
            Io::Commits => self.odds,
            // Some engines write and sync with each change.
            Io::Reads => 8 * self.odds,
            Io::None | Io::Scans | Io::Recovers => return None,
        };
        dice.one_in(odds).then(|| self.failures.fault(io, dice))?
    }

    /// The steps that follow that fault. `next` draws an actor's next action.
    pub(super) fn rest(
        &self,
        generator: &mut Generator,
        mut next: impl FnMut(Actor, &mut Generator) -> Action,
    ) -> Vec<Step> {
        let mut actions: Vec<Action> = Vec::new();
        for _ in 0..generator.dice.within(1..=LINKS_MAX) {
            match self.links.draw(&mut generator.dice) {
                Link::Reopen => actions.push(LifeOp::Reopen {}.into()),
                Link::Kill => actions.push(LifeOp::Kill {}.into()),
                Link::Commit => actions.push(MapOp::Commit {}.into()),
                Link::WriteAndCommit => {
                    actions.extend([Actor::Writer, Actor::Committer].map(|it| next(it, generator)));
                }
                Link::Maintenance => actions.push(next(Actor::Maintainer, generator)),
                Link::DropCache => actions.push(LifeOp::DropCache {}.into()),
            }
        }
        let dice = &mut generator.dice;
        let mut steps = Vec::from_iter(actions.into_iter().map(Step::from));
        for step in &mut steps {
            if dice.one_in(4) {
                step.faults.extend(aim(&self.failures, &step.action, dice));
            }
        }
        // The power fails within the last link, and then again, or else just after it.
        if let Some(last) = steps.last_mut().filter(|_| dice.one_in(2)) {
            last.faults.extend(aim(&self.crashes, &last.action, dice));
        }
        steps.push(Action::from(self.crashes.crash(dice)).into());
        steps
    }
}

/// A fault for `action`, or for the recovery that follows it.
fn aim(swarm: &FaultSwarm, action: &Action, dice: &mut Dice) -> Option<Fault> {
    let io = Some(action.io()).filter(|&io| io != Io::None)?;
    Some(Fault {
        recovery: (io == Io::Recovers).into(),
        ..swarm.fault(io, dice)?
    })
}
