//! Whose turn it is. Shuttle runs the clients, in rotation, and a client's turn lasts until it
//! yields where the Plan says, has to wait, or ends.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Once};

use shuttle::scheduler::RoundRobinScheduler;
use shuttle::{Config, FailurePersistence, MaxSteps, Runner};
use treefall_core::{Check, guarded, raise};
use treefall_disk::Injector;
use treefall_engine::harness::{Held, Queue};

use super::primitives::Scheduled;

/// Each other client has a turn between two tries, so whoever waits this often will wait for ever.
const TRIES_MAX: u32 = 2000;
/// A call that passes this many points with no yield left is taken never to end.
const POINTS_MAX: u32 = 20_000_000;
const STACK_BYTES: usize = 512 << 10;

/// What a thread of an application would keep to itself.
#[derive(Default)]
pub(super) struct Client {
    pub held: Held,
    pub seat: usize,
    /// Its number, and where it tells of its turns, if it is in a race.
    racing: Option<(usize, Injector)>,
    /// The first is being counted down.
    yields: VecDeque<u32>,
}

// All of a race's clients run on one thread, so each takes these away with it when its turn ends.
thread_local! {
    pub(super) static CLIENT: RefCell<Client> = RefCell::default();
    static POINTS_LEFT: Cell<u32> = const { Cell::new(u32::MAX) };
}

thread_local! {
    /// The clients that wait for locks. Each race has a new one, since a client that was stopped for
    /// hanging never leaves it.
    pub(super) static QUEUE: RefCell<Rc<Mutex<Queue<Scheduled>>>> = RefCell::default();
}

/// Runs `client` for each number below `count`, all at once. It must not panic.
pub(super) fn run(count: usize, log: &Injector, client: impl Fn(usize) + Send + Sync + 'static) {
    silence_shuttle();
    let (client, log) = (Arc::new(client), log.clone());
    let outside = CLIENT.take();
    execute(move || {
        let all_spawned = Arc::new(AtomicBool::new(false));
        let start = |number: usize| {
            let (client, log, all_spawned) = (client.clone(), log.clone(), all_spawned.clone());
            move || {
                while !all_spawned.load(Relaxed) {
                    shuttle::thread::yield_now();
                }
                CLIENT.set(Client {
                    racing: Some((number, log)),
                    ..Client::default()
                });
                client(number);
            }
        };
        for number in 1..count {
            shuttle::thread::spawn(start(number));
        }
        all_spawned.store(true, Relaxed);
        start(0)();
    });
    CLIENT.set(outside);
    QUEUE.take();
    POINTS_LEFT.set(u32::MAX);
}

/// The running client begins a call with these yields.
pub(super) fn begin_call(yields: &[u32]) {
    CLIENT.with_borrow_mut(|client| client.yields = yields.iter().copied().collect());
    POINTS_LEFT.set(yields.first().copied().unwrap_or(POINTS_MAX));
}

/// A scheduling point.
#[inline]
pub(crate) fn point() {
    match POINTS_LEFT.get() {
        0 => yield_here(),
        left => POINTS_LEFT.set(left - 1),
    }
}

#[cold]
fn yield_here() {
    while POINTS_LEFT.get() == 0 {
        let (is_racing, is_due, next) = CLIENT.with_borrow_mut(|client| {
            let is_due = client.yields.pop_front().is_some();
            (
                client.racing.is_some(),
                is_due,
                client.yields.front().copied(),
            )
        });
        POINTS_LEFT.set(next.unwrap_or(POINTS_MAX));
        // Another client would take this one's panic for its own.
        if !is_racing || std::thread::panicking() {
            continue;
        }
        if !is_due {
            let message =
                format!("a call had passed {POINTS_MAX} scheduling points, and was stopped");
            raise(Check::Hang.fails("endless call", message));
        }
        end_turn(Some("yields"));
    }
    point();
}

/// The running client cannot go on until another has, and has found that `tries` times.
pub(super) fn wait(tries: u32) {
    if tries > TRIES_MAX {
        let message = "expected a waiting client to get its way; found that none lets it go on";
        raise(Check::Hang.fails("deadlock", message));
    }
    end_turn((tries == 1).then_some("waits"));
}

fn end_turn(reason: Option<&str>) {
    let (client, left) = (CLIENT.take(), POINTS_LEFT.get());
    if let Some((number, log)) = &client.racing {
        reason.inspect(|reason| log.note(|| format!("client {} {reason}", number + 1)));
        shuttle::thread::yield_now();
    }
    CLIENT.set(client);
    POINTS_LEFT.set(left);
}

fn execute(main: impl Fn() + Send + Sync + 'static) {
    let mut config = Config::new();
    config.stack_size = STACK_BYTES;
    config.failure_persistence = FailurePersistence::None;
    config.max_steps = MaxSteps::None;
    Runner::new(RoundRobinScheduler::new(1), config).run(main);
}

/// Shuttle's first run installs a hook that would print at each later panic in the process, even
/// one that is a subject's and is reported as such. This lets it, and puts the old hook back.
fn silence_shuttle() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let _installs_the_guards_hook = guarded(|| ());
        let hook = Arc::new(panic::take_hook());
        let restore = || {
            let hook = Arc::clone(&hook);
            panic::set_hook(Box::new(move |info| hook(info)));
        };
        restore();
        execute(|| ());
        restore();
    });
}
