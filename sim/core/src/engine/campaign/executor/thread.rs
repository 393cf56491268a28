//! Runs a Plan on a thread that can be given up on.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{panic, thread};

use treefall_record::os;

use super::Work;
use crate::engine::run;
use crate::engine::run::heartbeat::{self, Heartbeat, Listener, Watch};
use crate::{Failure, Outcome, Task};

/// Reported in place of a signal.
pub(in crate::engine::campaign) const HUNG: i32 = -1;

type Job = (Work, Task, Option<Arc<AtomicI32>>);

/// A thread that runs one Plan after another for the one that made it.
struct Runner {
    jobs: Sender<Job>,
    outcomes: Receiver<Outcome>,
    heartbeat: Arc<Heartbeat>,
    thread: thread::JoinHandle<()>,
}

thread_local! {
    static RUNNER: Cell<Option<Runner>> = const { Cell::new(None) };
}

impl Listener for Arc<Heartbeat> {
    fn heartbeat(&self) -> &Heartbeat {
        self
    }
}

impl Runner {
    fn start() -> Self {
        let ((jobs, queue), (sender, outcomes)) = (mpsc::channel::<Job>(), mpsc::channel());
        let heartbeat = Arc::<Heartbeat>::default();
        let listener = Arc::clone(&heartbeat);
        let thread = thread::Builder::new()
            .stack_size(os::STACK_BYTES)
            .spawn(move || {
                heartbeat::listen(Rc::new(listener));
                for (work, task, report) in queue {
                    report.iter().for_each(os::contain_deaths);
                    let _ = sender.send(run::run(&work.plan(), task));
                }
            });
        let thread = thread.expect("the system can start one more thread");
        Self {
            jobs,
            outcomes,
            heartbeat,
            thread,
        }
    }
}

/// With a `report`, a death or a hang is stored there, and this never returns.
pub(super) fn run(
    work: Work,
    task: Task,
    patience: Duration,
    report: Option<&Arc<AtomicI32>>,
) -> Outcome {
    let is_over = || report.is_some_and(|report| report.load(SeqCst) != 0);
    let stop_if_over = || {
        while is_over() {
            thread::park();
        }
    };
    stop_if_over();
    let runner = RUNNER.take().unwrap_or_else(Runner::start);
    let _ = runner.jobs.send((work, task, report.cloned()));
    let mut watch = Watch::new(patience);
    loop {
        let received = runner.outcomes.recv_timeout(watch.interval);
        stop_if_over();
        match received {
            Ok(outcome) => {
                RUNNER.set(Some(runner));
                return outcome;
            }
            Err(RecvTimeoutError::Disconnected) => panic::resume_unwind(
                runner
                    .thread
                    .join()
                    .expect_err("it answers unless it panics"),
            ),
            Err(RecvTimeoutError::Timeout) if watch.has_hung(&runner.heartbeat) => break,
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
    report.inspect(|report| report.store(HUNG, SeqCst));
    stop_if_over();
    let step = runner.heartbeat.step();
    Outcome {
        steps: step + 1,
        failure: Some(Failure::hang(step, patience)),
        ..Outcome::default()
    }
}
