//! The threads that run seeds, and the order in which their outcomes are given.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Instant;

use super::Config;
use super::sentinel::Sentinel;
use crate::Subject;
use crate::run::{self, Detail, Failure, Outcome};

/// How far the workers may run ahead while a failure is being shrunk.
const BACKLOG_MAX: usize = 256;

/// Gives each seed with its outcome, in order of seed, so that no result depends on the threads.
pub(super) struct Workers {
    shared: Arc<Shared>,
    finished: Receiver<(u64, Outcome)>,
    early: BTreeMap<u64, Outcome>,
    turn: u64,
}

struct Shared {
    subject: Subject,
    config: Config,
    sentinel: Sentinel,
    deadline: Option<Instant>,
    turns_taken: AtomicU64,
    stopped: AtomicBool,
}

impl Workers {
    pub(super) fn start(subject: &Subject, config: &Config, command: &[String; 2]) -> Self {
        let shared = Arc::new(Shared {
            subject: subject.clone(),
            config: config.clone(),
            sentinel: Sentinel::post(command),
            deadline: config
                .time
                .and_then(|time| Instant::now().checked_add(time)),
            turns_taken: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
        });
        let (sender, finished) = mpsc::sync_channel(BACKLOG_MAX);
        for slot in (1..=config.jobs).take(config.seed_count().try_into().unwrap_or(usize::MAX)) {
            let (shared, sender) = (Arc::clone(&shared), sender.clone());
            thread::spawn(move || supervise(&shared, slot, &sender));
        }
        Self {
            shared,
            finished,
            early: BTreeMap::new(),
            turn: 0,
        }
    }

    /// Lets the seeds under way finish, and begins no more.
    pub(super) fn stop(&self) {
        self.shared.stopped.store(true, SeqCst);
    }

    pub(super) fn is_late(&self) -> bool {
        self.shared.is_late()
    }

    /// Runs more of `seed`, such as its shrinking, with the sentinel knowing of it.
    pub(super) fn revisit<T>(&self, seed: u64, work: impl FnOnce() -> T) -> T {
        self.shared.sentinel.report(0, Some(seed));
        let result = work();
        self.shared.sentinel.report(0, None);
        result
    }
}

impl Iterator for Workers {
    type Item = (u64, Outcome);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(outcome) = self.early.remove(&self.turn) {
                self.turn += 1;
                return Some((self.shared.config.seed(self.turn - 1)?, outcome));
            }
            let Ok((turn, outcome)) = self.finished.recv() else {
                // A campaign that lost a seed must not pass for a whole one.
                let begun = self.turn < self.shared.turns_taken.load(SeqCst);
                let lost = self.shared.config.seed(self.turn).filter(|_| begun);
                assert!(
                    lost.is_none(),
                    "the harness itself panicked on seed {lost:?}"
                );
                return None;
            };
            self.early.insert(turn, outcome);
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop();
        self.shared.sentinel.dismiss();
    }
}

/// Keeps one worker going, and replaces it when it hangs.
fn supervise(shared: &Arc<Shared>, slot: usize, sender: &SyncSender<(u64, Outcome)>) {
    let patience = shared.config.patience;
    loop {
        // The sender stays here between seeds, so that a worker which hangs does not keep it open.
        let post = Arc::new(std::sync::Mutex::new(Some(sender.clone())));
        let turn = Arc::new(AtomicU64::new(0));
        let (shared, worker_post, worker_turn) = (Arc::clone(shared), post.clone(), turn.clone());
        let work = move || {
            while let Some((turn, seed)) = shared.take_turn() {
                worker_turn.store(turn, SeqCst);
                shared.sentinel.report(slot, Some(seed));
                let outcome = shared.run(seed);
                let sender = worker_post.lock().ok().and_then(|sender| sender.clone());
                if sender
                    .is_none_or(|sender| run::unwatched(|| sender.send((turn, outcome)).is_err()))
                {
                    break;
                }
            }
            shared.sentinel.report(slot, None);
        };
        let Err(hung) = run::watched(patience, work) else {
            return;
        };
        drop(post.lock().map(|mut sender| sender.take()));
        let outcome = Outcome {
            steps: hung.0 + 1,
            failure: Some(Failure::hang(hung, patience)),
            ..Outcome::default()
        };
        if sender.send((turn.load(SeqCst), outcome)).is_err() {
            return;
        }
    }
}

impl Shared {
    fn is_late(&self) -> bool {
        self.deadline
            .is_some_and(|deadline| Instant::now() >= deadline)
    }

    fn take_turn(&self) -> Option<(u64, u64)> {
        // However short the time, a campaign runs one seed.
        if self.stopped.load(SeqCst) || self.is_late() && self.turns_taken.load(SeqCst) > 0 {
            return None;
        }
        let turn = self.turns_taken.fetch_add(1, SeqCst);
        Some((turn, self.config.seed(turn)?))
    }

    fn run(&self, seed: u64) -> Outcome {
        let plan = self.config.plan(&self.subject, seed);
        let mut outcome = match self.config.check_determinism {
            true => plan.outcome_twice(),
            false => plan.outcome(Detail::Verdict),
        };
        outcome.phases = Vec::new();
        outcome
    }
}
