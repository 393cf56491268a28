//! One seed's faults: which kinds are on, how often they come, and what they aim at.

use std::num::NonZeroU32;

use treefall_disk::CALLS_PER_STEP_MAX;
use treefall_disk::fault::{Aim, Call, Class, Fault, FaultKind, Keep, Tear};

use crate::{Dice, Io, LifeOp, Menu, Profile};

#[derive(Clone)]
pub(super) struct FaultSwarm {
    commit_calls: &'static [Call],
    /// The kinds that are on, with their weights.
    kinds: Vec<(FaultKind, u32)>,
    keeps: Menu<Keep>,
    tears: Menu<Tear>,
    /// One commit in this many gets a fault.
    commit_odds: u32,
    read_odds: u32,
    recovery_odds: u32,
    errors_last: bool,
    /// Whether the disk gets a capacity.
    is_cramped: bool,
}

/// One seed in this many is a storm: nothing but crashes, at most commits and at most recoveries.
const STORM_ODDS: u32 = 4;

const TEARS: [(Tear, u32); 12] = [
    (Tear::Prefix, 3),
    (Tear::Suffix, 4),
    (Tear::Pieces, 2),
    (Tear::Bytes, 2),
    (Tear::Sectors, 2),
    (Tear::Pages, 2),
    (Tear::Head, 1),
    (Tear::Headless, 1),
    (Tear::Tail, 1),
    (Tear::Tailless, 1),
    (Tear::Empty, 1),
    (Tear::Half, 1),
];

impl FaultSwarm {
    pub(super) fn swarm(profile: &Profile, dice: &mut Dice) -> Self {
        let mut kinds = Vec::new();
        for &kind in &profile.faults {
            let (on, weight) = match kind {
                FaultKind::Crash => (!dice.one_in(6), 6),
                // Damage excuses errors for as long as it lasts, so most seeds go without.
                _ if kind.is_damage() => (dice.one_in(8), 1),
                _ if kind.needs_bucket() => (dice.one_in(2), 4),
                _ => (dice.one_in(3), 2),
            };
            if on {
                kinds.push((kind, weight));
            }
        }
        let keeps = [
            (Keep::Random, 4),
            (Keep::Most, 4),
            (Keep::Few, 3),
            (Keep::None, 1),
            (Keep::All, 1),
        ];
        let tears = Menu::new(TEARS.to_vec());
        let fault_swarm = Self {
            commit_calls: profile.commit_calls(),
            kinds,
            keeps: Menu::swarm(dice, &keeps),
            // Some bugs need the same shape of tear twice running.
            tears: match dice.one_in(4) {
                true => tears,
                false => Menu::new(vec![(tears.draw(dice), 1)]),
            },
            commit_odds: dice.pick(&[8, 4, 3, 2]),
            read_odds: dice.pick(&[40, 16, 6]),
            recovery_odds: dice.pick(&[8, 3, 2]),
            errors_last: dice.one_in(3),
            is_cramped: profile.escapes_full_disk && dice.one_in(5),
        };
        if !dice.one_in(STORM_ODDS) || profile.faults.is_empty() {
            return fault_swarm;
        }
        Self {
            kinds: vec![(FaultKind::Crash, 1)],
            keeps: Menu::new(vec![(Keep::Random, 3), (Keep::Most, 1), (Keep::Few, 2)]),
            commit_odds: dice.pick(&[2, 1]),
            recovery_odds: dice.pick(&[2, 1]),
            ..fault_swarm
        }
    }

    /// The same kinds of fault, but frequent enough to strike a Plan of a few steps.
    pub(super) fn intensified(self) -> Self {
        Self {
            commit_odds: 2,
            read_odds: 3,
            ..self
        }
    }

    /// The same, on a disk that never gets a capacity.
    pub(super) fn roomy(self) -> Self {
        Self {
            is_cramped: false,
            ..self
        }
    }

    /// The same with these kinds, each of which strikes once.
    pub(super) fn only(&self, kinds: Vec<(FaultKind, u32)>) -> Self {
        Self {
            kinds,
            errors_last: false,
            ..self.clone()
        }
    }

    /// A crash between two steps. One in two loses all that it can.
    pub(super) fn crash(&self, dice: &mut Dice) -> LifeOp {
        match dice.one_in(2) {
            true => LifeOp::total_loss(),
            false => self.crash_by_chance(dice),
        }
    }

    fn crash_by_chance(&self, dice: &mut Dice) -> LifeOp {
        LifeOp::Crash {
            keep: self.keeps.draw(dice),
            tear: self.tears.draw(dice),
            seed: dice.seed(),
        }
    }

    /// A step that ends the process: a crash, a kill or a clean reopening.
    pub(super) fn upset(&self, dice: &mut Dice) -> LifeOp {
        match dice.below(4) {
            1 | 2 if self.is_on(FaultKind::Crash) => self.crash_by_chance(dice),
            3 if self.is_on(FaultKind::Kill) => LifeOp::Kill {},
            _ => LifeOp::Reopen {},
        }
    }

    /// What a failed sync or a kill leaves unsynced shows only in a crash that comes before the next sync.
    /// So does a failed write that the engine has passed over, since a later flush may make up for it.
    pub(super) fn sequel(&self, faults: &[Fault], dice: &mut Dice) -> Option<LifeOp> {
        use FaultKind::*;
        let kinds = [SyncError, Kill, WriteError, ShortWrite, NoSpace];
        let leaves_unsynced = faults.iter().any(|it| kinds.contains(&it.kind));
        (leaves_unsynced && self.is_on(FaultKind::Crash) && dice.one_in(3)).then(LifeOp::total_loss)
    }

    /// Whether the application tries again, with no write between, a commit that `faults` may fail.
    /// If so, this is the end of the process that shows whether the second commit kept its word.
    pub(super) fn after_retry(&self, faults: &[Fault], dice: &mut Dice) -> Option<LifeOp> {
        let may_fail = faults.iter().any(|it| it.kind.class() == Class::Error);

        let ending = match self.is_on(FaultKind::Crash) {
            true => LifeOp::total_loss(),
            false => LifeOp::Reopen {},
        };
        (may_fail && dice.one_in(3)).then_some(ending)
    }

    /// Something that the medium does by itself.
    pub(super) fn drift(&self, dice: &mut Dice) -> LifeOp {
        if self.is_cramped && dice.one_in(2) {
            return match dice.one_in(5) {
                true => LifeOp::UnlimitDisk {},
                false => LifeOp::LimitDisk {
                    free: 64 * dice.skewed(511),
                },
            };
        }
        match dice.below(4) {
            2 if self.is_on(FaultKind::SyncError) => LifeOp::DropCache {},
            3 if self.kinds.iter().any(|(kind, _)| kind.is_damage()) => LifeOp::Heal {},
            _ => LifeOp::WriteBack { pick: dice.seed() },
        }
    }

    /// The faults of the very first open, and of the attempts that follow it.
    pub(super) fn aim_at_creation(&self, dice: &mut Dice) -> Vec<Fault> {
        let attempts = 0..=dice.skewed(2) as u8;
        let fault = |recovery| {
            Some(Fault {
                recovery,
                ..self.fault(Io::Recovers, dice)?
            })
        };
        attempts.filter_map(fault).collect()
    }

    /// The faults of a step that is expected to do `io`.
    pub(super) fn aim(&self, io: Io, dice: &mut Dice) -> Vec<Fault> {
        let odds = match io {
            Io::None => return Vec::new(),
            Io::Reads => self.read_odds,
            Io::Scans => self.read_odds.div_ceil(8),
            Io::Commits => self.commit_odds,
            Io::Recovers => 3,
        };
        let mut faults = Vec::new();
        let mut more = dice.one_in(odds);
        while more && faults.len() < 3 {
            faults.extend(self.fault(io, dice));
            more = io == Io::Commits && dice.one_in(4);
        }
        if io == Io::Recovers || faults.iter().any(|fault| fault.kind.is_fatal()) {
            for recovery in 1..=4 {
                if !dice.one_in(self.recovery_odds) {
                    break;
                }
                let fault = self.fault(Io::Recovers, dice);
                faults.extend(fault.map(|fault| Fault { recovery, ..fault }));
            }
        }
        faults
    }

    pub(super) fn fault(&self, io: Io, dice: &mut Dice) -> Option<Fault> {
        use FaultKind::*;
        let io = if io == Io::Scans { Io::Reads } else { io };
        let apt = |&(kind, weight): &(FaultKind, u32)| match (io, kind) {
            (Io::Reads, ReadError) => (kind, weight * 4),
            // Some engines write, and sync, in what looks like a read or a change in memory.
            (Io::Reads, _) => (kind, 1),
            _ => (kind, weight),
        };
        let apt: Vec<_> = self.kinds.iter().map(apt).collect();
        let kind = (!apt.is_empty()).then(|| Menu::new(apt).draw(dice))?;
        if io == Io::Reads && kind.is_fatal() && !dice.one_in(4) {
            return None;
        }
        let mut fault = Fault::new(kind);
        if kind.is_fatal() && io != Io::Reads && !dice.one_in(if io == Io::Commits { 5 } else { 2 })
        {
            fault.on = Some(dice.pick(self.commit_calls));
        }
        if kind != BitRot {
            use Aim::*;
            fault.aim = dice.pick(&[None, Some(Any), Some(Any), Some(End), Some(Sync)]);
            fault.at = unaimed_call(&fault, io, dice);
        }
        if kind.has_survival() {
            fault.keep = self.keeps.draw(dice);
            fault.tear = self.tears.draw(dice);
        }
        if kind.is_seeded() || fault.aim.is_some() {
            fault.seed = dice.seed();
        }
        if self.errors_last && !kind.is_fatal() && !kind.is_damage() {
            fault.repeat = dice.skewed(7) as u8;
        }
        Some(fault)
    }

    fn is_on(&self, kind: FaultKind) -> bool {
        self.kinds.iter().any(|&(on, _)| on == kind)
    }
}

/// A crash for the next try at a commit that `faults` may have torn. It strikes the same call, and
/// keeps of the same bytes what the first one lost.
pub(super) fn second_tear(faults: &[Fault], dice: &mut Dice) -> Option<Fault> {
    let is_crash = |it: &&Fault| it.kind == FaultKind::Crash && it.recovery == 0;
    let first = faults
        .iter()
        .find(is_crash)
        .filter(|it| it.keep.is_by_chance())?;
    let tear = first.tear.complement().filter(|_| dice.one_in(4))?;
    Some(Fault {
        tear,
        ..first.clone()
    })
}

/// The call to strike in a step that is like none before it. Most steps are short, but none is out
/// of reach: a call twice as far in is a third as likely.
fn unaimed_call(fault: &Fault, io: Io, dice: &mut Dice) -> NonZeroU32 {
    use FaultKind::*;
    let mut reach = match (fault.kind, fault.on) {
        (RefusedRun, _) | (_, Some(Call::Publish)) => 1,
        (kind, on) if kind.needs_bucket() || on.is_some_and(Call::is_request) => {
            dice.pick(&[1, 2, 2, 4])
        }
        (SyncError | DeleteError | DelayedDelete, _) | (_, Some(Call::Sync | Call::Delete)) => {
            dice.pick(&[1, 1, 2, 4])
        }
        _ => 1 << dice.below(if io == Io::Recovers { 5 } else { 4 }),
    };
    if dice.one_in(8) {
        while reach < CALLS_PER_STEP_MAX && dice.below(3) > 0 {
            reach *= 2;
        }
    }
    NonZeroU32::MIN.saturating_add(dice.within(0..=reach - 1))
}
