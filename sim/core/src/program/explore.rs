//! Checking the crash states of one recording, with as few runs of the check as what it reads allows.
//!
//! Checks run side by side, and what one reads decides which others are needed. So that the number of
//! workers changes no result, each verdict is taken in only after a fixed number of later checks have begun.

use std::collections::{HashMap, VecDeque};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use treefall_disk::Error;
use treefall_disk::model::{CrashState, Reads};
use treefall_record::os;

use super::checker::{Checker, Worker, lock};
use crate::report::{Coverage, Limit, Pruning, Reach};
use crate::search::{
    Candidate, Candidates, History, Listed, Point, SearchBudget, Ticket, Turn, Verdict, Verdicts,
};

/// As many checks are under way as this part of those so far, within these bounds.
const AHEAD_SHARE: u64 = 4;
const AHEAD_MIN: u64 = 2;
const AHEAD_MAX: u64 = 128;
/// The oldest check is waited for once so many turns have begun no other.
const TURNS_AHEAD_MAX: u32 = 64;
/// Of the states that share another's verdict, so many are remembered, and so many of those that fail.
const MATCHED_MAX: usize = 1 << 20;
const MATCHED_FAILURES_MAX: usize = 1000;
/// The first few runs that stand for another state are made again in that state, and then one in so many.
const SECOND_RUNS_AT_FIRST: u64 = 4;
const SECOND_RUN_INTERVAL: u64 = 64;
/// Once a state has failed, the search takes this part of its time, and leaves the rest to the diagnosis.
const TIME_SHARE_AFTER_FAILURE: u32 = 3;

pub(super) struct Explored {
    /// The states in which the check has run and those that fail, each on the first disk that has it.
    pub judged: Vec<(Candidate, u128, Verdict)>,
    /// The distinct states that have a verdict.
    pub states: u64,
    pub checks: u64,
    pub coverage: Coverage,
    pub reach: Reach,
    pub limit: Option<Limit>,
}

pub(super) struct Explorer<'a> {
    pub history: &'a History,
    pub checker: &'a Checker,
    pub budget: SearchBudget,
    pub ends_at_failure: bool,
    /// It is called for each run of the check.
    pub tick: &'a (dyn Fn() + Sync),
}

type Outcome = Result<(Verdict, Option<Reads>), Error>;

struct Job {
    state: CrashState,
    is_watched: bool,
    is_first: bool,
    reply: Sender<Outcome>,
}

/// A state that waits for its turn to be taken in.
struct Awaited {
    digest: u128,
    /// The ways in which the search has come to it.
    listings: Vec<Listed>,
    is_watched: bool,
    /// `None` if it is left to another shard.
    outcome: Option<Receiver<Outcome>>,
}

/// Watching makes a check slower, so it goes on only while it spares others.
#[derive(Default)]
struct Account {
    checks: u64,
    watched: u64,
    spared: u64,
}

impl Account {
    const WATCHED_AT_FIRST: u64 = 24;
    const PROBE_INTERVAL: u64 = 32;

    fn pays(&self, more_spared: u64) -> bool {
        self.watched < Self::WATCHED_AT_FIRST + self.spared + more_spared
            || self.checks.is_multiple_of(Self::PROBE_INTERVAL)
    }
}

struct Exploration<'a> {
    explorer: &'a Explorer<'a>,
    verdicts: &'a mut Verdicts,
    candidates: Candidates<'a>,
    jobs: Sender<Job>,
    awaited: VecDeque<Awaited>,
    /// For each state that has a verdict, its index in `judged` if it is there.
    seen: HashMap<u128, Option<usize>>,
    judged: Vec<(Candidate, u128, Verdict)>,
    /// Of this shard's own states.
    state_count: u64,
    matched_failure_count: usize,
    /// The checks that have been begun, or left to other shards.
    spent: u64,
    checks: u64,
    /// For the states that lose something, and for those that do not.
    accounts: [Account; 2],
    first_use_count: u64,
    has_failure: bool,
}

impl Explorer<'_> {
    /// The states that have `verdicts` need no check.
    pub(super) fn explore(
        &self,
        points: &[Point],
        verdicts: &mut Verdicts,
    ) -> Result<Explored, Error> {
        let (budget, (jobs, queue)) = (Mutex::new(self.budget), channel::<Job>());
        let queue = Mutex::new(queue);
        thread::scope(|scope| {
            for worker in self.checker.workers() {
                let (queue, budget) = (&queue, &budget);
                scope.spawn(move || {
                    let next = || lock(queue).recv();
                    while let Ok(job) = next() {
                        let _ = job.reply.send(self.work(worker, &job, budget));
                    }
                });
            }
            let candidates = || {
                Candidates::new(
                    self.history,
                    points.iter().copied(),
                    self.history.disk,
                    self.budget.seed,
                )
            };
            let mut exploration = Exploration {
                explorer: self,
                verdicts,
                candidates: candidates(),
                jobs,
                awaited: VecDeque::new(),
                seen: HashMap::new(),
                judged: Vec::new(),
                state_count: 0,
                matched_failure_count: 0,
                spent: 0,
                checks: 0,
                accounts: Default::default(),
                first_use_count: 0,
                has_failure: false,
            };
            loop {
                let pruning = self.checker.pruning();
                let limit = exploration
                    .run(&budget)
                    .inspect_err(|_| lock(&budget).deadline = Some(Instant::now()))?;
                if self.checker.pruning() == pruning {
                    return Ok(exploration.finish(limit));
                }
                // All that it has skipped is in doubt.
                exploration.verdicts.forget_reads();
                (
                    exploration.seen,
                    exploration.judged,
                    exploration.state_count,
                ) = Default::default();
                exploration.candidates = candidates();
            }
        })
    }

    fn work(&self, worker: Worker, job: &Job, budget: &Mutex<SearchBudget>) -> Outcome {
        // However short the time, a search checks one state.
        if !job.is_first && lock(budget).is_over() {
            return Ok((Verdict::Interrupted, None));
        }
        let (verdict, reads) = match job.is_watched {
            true => self.checker.watch_on(worker, &job.state)?,
            false => (self.checker.check_on(worker, &job.state)?, None),
        };
        let mut budget = lock(budget);
        if matches!(verdict, Verdict::Failed(_)) && budget.deadline == self.budget.deadline {
            let now = Instant::now();
            budget.deadline = budget
                .deadline
                .map(|it| now + it.saturating_duration_since(now) / TIME_SHARE_AFTER_FAILURE);
        }
        (self.tick)();
        Ok((verdict, reads.map(|it| it.simplified(&job.state))))
    }
}

impl Exploration<'_> {
    /// Goes on until no state is left, a limit is met, or the check's reads turn out to vary.
    fn run(&mut self, budget: &Mutex<SearchBudget>) -> Result<Option<Limit>, Error> {
        let Explorer {
            checker,
            ends_at_failure,
            ..
        } = *self.explorer;
        let (pruning, mut last_begun) = (checker.pruning(), (self.candidates.work, 0));
        let limit = loop {
            let (budget, spent) = (*lock(budget), self.spent);
            if os::is_interrupted() || self.spent > 0 && budget.is_over() {
                break Some(Limit::Time);
            } else if budget.deadline.is_none() && self.candidates.has_idled_since(last_begun.0) {
                break Some(Limit::NothingNew);
            } else if checker.pruning() != pruning || ends_at_failure && self.has_failure {
                break None;
            }
            match self.candidates.next() {
                Turn::State(listed) => {
                    if !self.settle(listed)? {
                        break Some(Limit::Budget);
                    }
                }
                Turn::Empty => {}
                // A check that was cut short leaves its point waiting for good.
                Turn::Wait if self.awaited.is_empty() => break Some(Limit::Time),
                Turn::Wait => self.take_in()?,
                Turn::End => break None,
            }
            last_begun = if self.spent > spent {
                (self.candidates.work, 0)
            } else {
                (last_begun.0, last_begun.1 + 1)
            };
            if last_begun.1 >= TURNS_AHEAD_MAX {
                self.take_in()?;
            }
        };
        while !self.awaited.is_empty() {
            self.take_in()?;
        }
        Ok(limit)
    }

    /// Gives a state a verdict that is known, or begins its check. Returns false if the budget has no more.
    fn settle(&mut self, listed: Listed) -> Result<bool, Error> {
        let Explorer {
            checker, budget, ..
        } = *self.explorer;
        let (digest, is_pruning) = (
            checker.digest_of(&listed.state),
            checker.pruning() == Pruning::On,
        );
        if let Some(awaited) = self.awaited.iter_mut().find(|it| it.digest == digest) {
            awaited.listings.push(listed);
            return Ok(true);
        }
        let ahead = (self.spent / AHEAD_SHARE).clamp(AHEAD_MIN, AHEAD_MAX) as usize;
        let is_second_run = loop {
            match self.known(digest, &listed) {
                Known::Verdict(verdict, reads) => {
                    self.note(digest, &listed, &verdict, reads.as_deref());
                    return Ok(true);
                }
                // Each verdict that comes in may be the one for this state.
                Known::Nothing
                    if self.awaited.len() >= ahead
                        || self.spent == budget.checks && !self.awaited.is_empty() =>
                {
                    self.take_in()?
                }
                Known::Nothing => break false,
                Known::ToBeRunAgain => break true,
            }
        };
        if self.spent == budget.checks {
            return Ok(false);
        }
        let is_unharmed = listed.crash.loss.0.is_empty();
        let more_spared = if is_unharmed {
            self.candidates.spared()
        } else {
            0
        };
        let account = &mut self.accounts[usize::from(is_unharmed)];
        account.checks += 1;
        let is_watched =
            is_pruning && (is_second_run || listed.needs_reads || account.pays(more_spared));
        account.watched += u64::from(is_watched);
        // What another shard's state shows of the reads can spare many of this shard's own.
        let is_borrowed = is_watched
            && (listed.needs_reads
                || matches!(listed.ticket, Ticket::Unharmed(_) | Ticket::Combination(_))
                    && is_unharmed);
        let outcome = (budget.owns(digest as u64) || is_borrowed).then(|| {
            let ((reply, outcome), state) = (channel(), listed.state.clone());
            let _ = self.jobs.send(Job {
                state,
                is_watched,
                is_first: self.spent == 0,
                reply,
            });
            outcome
        });
        self.spent += 1;
        self.awaited.push_back(Awaited {
            digest,
            listings: vec![listed],
            is_watched,
            outcome,
        });
        Ok(true)
    }

    fn known(&mut self, digest: u128, listed: &Listed) -> Known {
        let Explorer {
            checker, budget, ..
        } = *self.explorer;
        let own = (self.verdicts.by_digest.get(&digest))
            .filter(|it| !matches!(it, Verdict::Interrupted))
            .cloned();
        if let Some((verdict, reads)) = own.clone().zip(self.verdicts.reads.get(&digest)) {
            return Known::Verdict(verdict, reads.clone());
        }
        let is_new = own.is_none() && !self.seen.contains_key(&digest);
        match (self.verdicts.find(&listed.state), own) {
            (Some(found), own) => {
                if found.uses == 1 && is_new && self.spent < budget.checks && checker.is_command() {
                    self.first_use_count += 1;
                    if self.first_use_count <= SECOND_RUNS_AT_FIRST
                        || self.first_use_count.is_multiple_of(SECOND_RUN_INTERVAL)
                    {
                        return Known::ToBeRunAgain;
                    }
                }
                self.accounts[usize::from(found.was_unharmed)].spared += u64::from(is_new);
                Known::Verdict(own.unwrap_or(found.verdict), Some(found.reads))
            }
            _ if listed.needs_reads && checker.pruning() == Pruning::On => Known::Nothing,
            (None, Some(verdict)) => Known::Verdict(verdict, None),
            (None, None) if !is_new && !budget.owns(digest as u64) => {
                Known::Verdict(Verdict::Held, None)
            }
            (None, None) => Known::Nothing,
        }
    }

    /// Waits for the oldest check that is under way, if there is one.
    fn take_in(&mut self) -> Result<(), Error> {
        let Some(Awaited {
            digest,
            listings,
            is_watched,
            outcome,
        }) = self.awaited.pop_front()
        else {
            return Ok(());
        };
        let Some(outcome) = outcome else {
            listings
                .iter()
                .for_each(|it| self.note(digest, it, &Verdict::Held, None));
            return Ok(());
        };
        let (verdict, reads) = outcome.recv().expect("a worker answers each job")?;
        if matches!(verdict, Verdict::Interrupted) {
            return Ok(());
        }
        let (state, was_unharmed) = (&listings[0].state, listings[0].crash.loss.0.is_empty());
        let earlier = reads.as_ref().and_then(|_| self.verdicts.find(state));
        if earlier.is_some_and(|it| {
            Some(&*it.reads) != reads.as_ref() || it.verdict.holds() != verdict.holds()
        }) {
            self.explorer.checker.stop_pruning(Pruning::ReadsVary);
        }
        let reads = reads.map(|it| {
            self.verdicts
                .add(state, it, (verdict.clone(), was_unharmed))
        });
        self.verdicts
            .reads
            .extend(is_watched.then(|| (digest, reads.clone())));
        self.verdicts.by_digest.insert(digest, verdict.clone());
        self.checks += 1;
        listings
            .iter()
            .for_each(|it| self.note(digest, it, &verdict, reads.as_deref()));
        Ok(())
    }

    fn note(&mut self, digest: u128, listed: &Listed, verdict: &Verdict, reads: Option<&Reads>) {
        self.candidates.judged(listed.ticket, &listed.state, reads);
        match self.seen.get(&digest) {
            Some(&Some(index)) if listed.candidate.disk < self.judged[index].0.disk => {
                self.judged[index].0 = listed.candidate.clone()
            }
            Some(_) => {}
            None => {
                let (is_own, has_run) = (
                    self.explorer.budget.owns(digest as u64),
                    self.verdicts.by_digest.contains_key(&digest),
                );
                self.has_failure |= is_own && !verdict.holds();
                self.matched_failure_count += usize::from(is_own && !has_run && !verdict.holds());
                let is_kept = is_own
                    && (has_run
                        || !verdict.holds() && self.matched_failure_count <= MATCHED_FAILURES_MAX);
                if is_kept || self.seen.len() < MATCHED_MAX {
                    self.seen
                        .insert(digest, is_kept.then_some(self.judged.len()));
                    self.state_count += u64::from(is_own);
                }
                self.judged
                    .extend(is_kept.then(|| (listed.candidate.clone(), digest, verdict.clone())));
            }
        }
    }

    fn finish(self, limit: Option<Limit>) -> Explored {
        let reach = self.candidates.reach();
        let limit = if os::is_interrupted() {
            Some(Limit::Interrupted)
        } else {
            limit.or(Some(Limit::Time))
        };
        Explored {
            judged: self.judged,
            states: self.state_count,
            checks: self.checks,
            coverage: self.candidates.coverage(),
            reach,
            limit: limit.filter(|_| reach < Reach::Everything),
        }
    }
}

enum Known {
    Verdict(Verdict, Option<Arc<Reads>>),
    /// It agrees with a state that has a verdict. A run in it shows whether the check reads the same twice.
    ToBeRunAgain,
    Nothing,
}
