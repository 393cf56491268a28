//! Running a model under every schedule.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use loom::thread::{Builder, JoinHandle};

/// Loom's own stacks have no room to print a panic.
const STACK_WORDS: usize = 32 << 10;

/// Each atomic operation is a branch, those that set a model up included.
const BRANCHES_MAX: usize = 10_000;

/// Which schedules to try.
#[derive(Clone, Copy, Debug)]
pub enum Schedules {
    /// Every one.
    All,
    /// Those that interrupt a thread which could have gone on at most this many times.
    PreemptingUpTo(usize),
}

impl Schedules {
    /// Runs `model` under each schedule, and returns its distinct results.
    ///
    /// Comparing the whole set shows that nothing else can happen, and also that the race was run
    /// both ways. It panics if any schedule deadlocks.
    pub fn outcomes<T: Ord + Send + 'static>(
        self,
        model: impl Fn() -> T + Send + Sync + 'static,
    ) -> BTreeSet<T> {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = match self {
            Self::All => None,
            Self::PreemptingUpTo(bound) => Some(bound),
        };
        builder.max_branches = BRANCHES_MAX;
        let model = Arc::new(model);
        let outcomes = Arc::new(Mutex::new(BTreeSet::new()));
        let found = Arc::clone(&outcomes);
        builder.check(move || {
            let outcome = spawn(&model, |model| model()).join().unwrap();
            found.lock().unwrap().insert(outcome);
        });
        std::mem::take(&mut outcomes.lock().unwrap())
    }
}

/// Starts a thread on `shared`. A model can start three.
pub fn spawn<S: Send + Sync + 'static, T: Send + 'static>(
    shared: &Arc<S>,
    work: impl FnOnce(&S) -> T + Send + 'static,
) -> JoinHandle<T> {
    let shared = Arc::clone(shared);
    let builder = Builder::new().stack_size(STACK_WORDS);
    builder.spawn(move || work(&shared)).unwrap()
}
