//! The threads that see seeds run, and the order in which their outcomes are given.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Instant;

use super::Config;
use crate::{Outcome, Subject};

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
    deadline: Option<Instant>,
    turns_taken: AtomicU64,
    stopped: AtomicBool,
}

impl Workers {
    pub(super) fn start(subject: &Subject, config: &Config) -> Self {
        let shared = Arc::new(Shared {
            subject: subject.clone(),
            config: config.clone(),
            deadline: config
                .time
                .and_then(|time| Instant::now().checked_add(time)),
            turns_taken: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
        });
        let (sender, finished) = mpsc::sync_channel(BACKLOG_MAX);
        for _ in 0..config.worker_count() {
            let (shared, sender) = (Arc::clone(&shared), sender.clone());
            thread::spawn(move || {
                while let Some((turn, seed)) = shared.take_turn()
                    && sender
                        .send((turn, shared.config.run_seed(&shared.subject, seed)))
                        .is_ok()
                {}
            });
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
}
