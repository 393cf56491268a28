//! The scheduler: from a seed to a Plan.
//!
//! Each seed first draws its swarm: sizes, key shapes, and a subset of the operations and faults.
//! Then, step by step, it picks who moves, and aims faults at the steps that should do I/O.

mod chain;
mod dice;
mod fault_swarm;
mod generator;

use super::run::{Io, MediumKind};
use crate::{Action, LifeOp, MapOp, Plan, Step, Subject};
use chain::Chains;
use fault_swarm::FaultSwarm;

pub(crate) use dice::Concern;
pub use dice::{Dice, Menu};
pub use generator::Generator;

/// One seed in this many is large: it begins by writing more than 200 keys.
const LARGE_ODDS: u32 = 14;
/// A seed of very many keys has fewer steps, since each recovery reads them all.
const STEPS_AFTER_BULK_LOAD: usize = 80;
/// A longer transaction is not tried again.
const RETRY_STEPS_MAX: usize = 7;

/// One of the application's threads. A subject says what each does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Actor {
    Writer,
    Reader,
    /// Evicts, compacts, and otherwise looks after the engine without changing its contents.
    Maintainer,
    Committer,
}

/// The choices from which one seed's steps are drawn. Running the steps does not need them.
pub trait Draw<O> {
    /// The steps with which a seed of very many keys begins. Other seeds have none.
    fn bulk_load(&self, _: &mut Generator) -> Vec<Action<O>> {
        Vec::new()
    }

    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action<O>;
}

#[derive(Clone, Copy)]
enum Mover {
    Application(Actor),
    Medium,
    /// Ends the process, one way or another.
    Fate,
}

/// The Plan that `dice` choose, of `length` steps if that is given.
pub(crate) fn schedule(subject: &Subject, mut dice: Dice, length: Option<usize>) -> Plan {
    let profile = subject.profile();
    let large = dice.one_in(LARGE_ODDS);
    let key_count = match large {
        true => dice.within(240..=320),
        false => 2 + dice.skewed(80),
    } as usize;
    let preload = match large {
        true => key_count - 16,
        false => dice.below(key_count / 2),
    };
    let usual_length = preload + dice.within(120..=280) as usize;
    let mut drain_at = dice
        .one_in(5)
        .then(|| preload + dice.below(length.unwrap_or(usual_length).max(1)));
    let mut fault_swarm = FaultSwarm::swarm(profile, &mut dice);
    let mut weight = |weights: &[u32]| dice.pick(weights);
    let stores = u32::from(profile.medium != MediumKind::Memory);
    let movers = Menu::new(vec![
        (Mover::Application(Actor::Writer), weight(&[40, 20, 80])),
        (Mover::Application(Actor::Reader), weight(&[20, 5, 40])),
        (
            Mover::Application(Actor::Maintainer),
            weight(&[10, 0, 3, 25]),
        ),
        (Mover::Application(Actor::Committer), weight(&[12, 4, 30])),
        (Mover::Medium, stores * weight(&[2, 0, 8])),
        (Mover::Fate, stores * weight(&[1, 0, 2, 5])),
    ]);
    let mut generator = Generator::new(dice, key_count, &profile.limits);

    let (settings, mut workload) = subject.adapter.draw_swarm(&mut generator);

    let mut steps: Vec<Step> = Vec::new();

    if profile.creation_is_safe && generator.dice.one_in(4) {
        let faults = fault_swarm.aim_at_creation(&mut generator.dice);
        let action = LifeOp::Open {}.into();
        steps.push(Step { action, faults });
    }
    generator.dice.turn_to(Concern::Operations);
    for _ in 0..preload {
        let (key, value) = (generator.new_key(), generator.value_up_to(16));
        steps.push(Action::from(MapOp::Put { key, value }).into());
    }
    if preload > 0 {
        let faults = if large {
            Vec::new()
        } else {
            fault_swarm.aim(Io::Commits, &mut generator.dice)
        };
        let action = MapOp::Commit {}.into();
        steps.push(Step { action, faults });
    }
    let bulk_load = workload.bulk_load(&mut generator);
    let length = length.unwrap_or(match bulk_load.len() {
        0 => usual_length,
        count => steps.len() + count + STEPS_AFTER_BULK_LOAD,
    });
    if !bulk_load.is_empty() {
        // Escaping a full disk takes a step for each key.
        fault_swarm = fault_swarm.roomy();
    }
    steps.extend(bulk_load.into_iter().map(Step::from));
    generator.dice.turn_to(Concern::Chains);
    let chains = Chains::swarm(profile, &fault_swarm, &mut generator.dice);
    while steps.len() < length && !generator.dice.is_spent() {
        if drain_at.take_if(|at| *at <= steps.len()).is_some() {
            let keys = generator.written_keys().iter().cloned();
            steps.extend(keys.map(|key| Action::from(MapOp::Delete { key }).into()));
        }
        generator.dice.turn_to(Concern::Actors);
        let mover = movers.draw(&mut generator.dice);
        generator.dice.turn_to(Concern::Operations);
        let action = match mover {
            Mover::Application(actor) => workload.next(actor, &mut generator),
            Mover::Medium => fault_swarm.drift(&mut generator.dice).into(),
            Mover::Fate => fault_swarm.upset(&mut generator.dice).into(),
        };
        generator.dice.turn_to(Concern::Chains);
        if let Some(chains) = &chains
            && let Some(first) = chains.begin(action.io(), &mut generator.dice)
        {
            steps.push(Step {
                action,
                faults: vec![first],
            });
            steps.extend(chains.rest(&mut generator, |actor, it| workload.next(actor, it)));
            continue;
        }
        generator.dice.turn_to(Concern::Faults);
        let faults = fault_swarm.aim(action.io(), &mut generator.dice);
        let sequel = fault_swarm.sequel(&faults, &mut generator.dice);
        generator.dice.turn_to(Concern::Retries);
        let may_retry = sequel.is_none() && matches!(action, Action::Map(MapOp::Commit {}));
        let ending = may_retry.then(|| fault_swarm.after_retry(&faults, &mut generator.dice));
        generator.dice.turn_to(Concern::Faults);
        steps.push(Step { action, faults });
        let retry = retry(&steps, &mut generator);
        steps.extend(sequel.map(|crash| Action::from(crash).into()));
        if let Some(ending) = ending.flatten() {
            steps.extend([MapOp::Commit {}.into(), Action::from(ending)].map(Step::from));
        }
        steps.extend(retry.into_iter().flatten());
    }
    steps.truncate(length);
    Plan {
        subject: subject.clone(),
        title: None,
        plant: None,
        disk: Default::default(),
        settings,
        steps,
    }
}

/// Now and then the application tries again the commit that a crash has torn in the last of `steps`.
/// Writes of the same lengths go to the same place, where the next crash tears them again.
fn retry(steps: &[Step], generator: &mut Generator) -> Option<Vec<Step>> {
    let (commit, earlier) = steps.split_last()?;
    let is_commit = commit.action.io() == Io::Commits;
    let fault =
        fault_swarm::second_tear(&commit.faults, &mut generator.dice).filter(|_| is_commit)?;
    let begins_anew = |step: &Step| matches!(step.action.io(), Io::Commits | Io::Recovers);
    let transaction = earlier.rsplit(begins_anew).next()?;
    let writes = transaction
        .iter()
        .filter_map(|step| generator.rewrite(&step.action));
    let mut steps = Vec::from_iter(writes.map(|write| Action::from(write).into()));
    let (action, faults) = (commit.action.clone(), vec![fault]);
    steps.push(Step { action, faults });
    (steps.len() <= RETRY_STEPS_MAX).then_some(steps)
}

/// `plan` with one seed's faults added. Its expectations lapse at the first of them.
pub fn with_seeded_faults(plan: &Plan, seed: u64) -> Plan {
    let mut dice = Dice::seeded(seed);
    let fault_swarm = FaultSwarm::swarm(plan.profile(), &mut dice).intensified();
    dice.turn_to(Concern::Faults);
    let mut plan = plan.clone();
    let mut first = None;
    for (index, step) in plan.steps.iter_mut().enumerate() {
        let faults = fault_swarm.aim(step.action.io(), &mut dice);
        first = first.or((!faults.is_empty()).then_some(index));
        step.faults.extend(faults);
    }
    plan.drop_expectations_from(first.unwrap_or(usize::MAX));
    plan
}
