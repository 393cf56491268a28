//! Holds the disk model to real file systems: every state that one of them leaves must be allowed.
//!
//! Random programs run on a loop device, while the kernel is made to write data out and to commit. The
//! device's image lies on a file system that can clone it in an instant, which is the power failure.
//! It takes root, `mkfs.ext4`, `mkfs.xfs` and `mkfs.btrfs`:
//!
//! ```sh
//! sudo cargo test --release -p treefall-disk --test real -- --ignored --nocapture
//! ```
#![cfg(target_os = "linux")]
#![allow(
    unsafe_code,
    reason = "std has no call that writes a file out, or clones one"
)]

mod device;
mod model;
mod program;

use std::collections::BTreeSet;
use std::sync::Mutex;

use device::Device;
use model::{Contents, allowed};
use program::{Disturbance, Step};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use treefall_disk::DiskKind;

const PROGRAMS: usize = 1000;
const STEPS: usize = 6;
const RUNS: usize = 3;
/// These run many times each, to show how many of the model's states are real.
const SHORT_PROGRAMS: usize = 60;
const SHORT_STEPS: usize = 3;
const SHORT_RUNS: usize = 50;

#[derive(Default)]
struct Tally {
    /// The distinct states that were seen, that the model allows, and that `posix` allows.
    seen: usize,
    allowed: usize,
    on_posix: usize,
    torn_finely: usize,
    strays: Vec<String>,
}

impl Tally {
    /// Crashes the program at its end, `runs` times. Returns `None` if it has too many states to list.
    fn add(&mut self, device: &Device, seed: u64, steps: usize, runs: usize) -> Option<()> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let steps = program::draw(&mut rng, steps);
        let (states, on_posix) = (
            allowed(device.kind, &steps)?,
            allowed(DiskKind::Posix, &steps)?,
        );
        let mut seen = BTreeSet::new();
        for _ in 0..runs {
            let quiet = rng.random_range(1..=4);
            let disturb = |step: &Step| (step.clone(), Disturbance::draw(&mut rng, quiet));
            let script = Vec::from_iter(steps.iter().map(disturb));
            let left: Contents = device.crash_after(&script);
            if !states.contains(&left) && left.is_torn_within_a_page(&states) {
                self.torn_finely += 1;
                continue;
            } else if !states.contains(&left) || !on_posix.contains(&left) {
                let lines = String::from_iter(script.iter().map(|it| format!("  {it:?}\n")));
                let by = if states.contains(&left) {
                    DiskKind::Posix
                } else {
                    device.kind
                };
                self.strays
                    .push(format!("seed {seed}, not on {by}:\n{lines}  left {left}"));
                break;
            }
            seen.insert(left);
        }
        self.seen += seen.len();
        self.allowed += states.len();
        self.on_posix += on_posix.len();
        Some(())
    }
}

fn hold_to_the_real_thing(kind: DiskKind) {
    // A child of another test would hold this one's files open for a moment, and so keep them mounted.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let device = Device::new(kind);
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|it| it.parse().expect("it is a number"))
    };
    let mut seeds = number("FIRST_SEED").unwrap_or(0) as u64..;
    let mut strays = Vec::new();
    for (count, steps, runs) in [
        (number("PROGRAMS").unwrap_or(PROGRAMS), STEPS, RUNS),
        (
            number("SHORT_PROGRAMS").unwrap_or(SHORT_PROGRAMS),
            SHORT_STEPS,
            SHORT_RUNS,
        ),
    ] {
        let (mut tally, first) = (Tally::default(), seeds.start);
        (seeds
            .by_ref()
            .filter_map(|seed| tally.add(&device, seed, steps, runs)))
        .take(count)
        .count();
        println!(
            "{kind}: {count} programs of {steps} steps, crashed {runs} times each, left {} of the {} states \
             that the model allows, where posix allows {}. {} more had too many states to list, and {} states were torn within a page.",
            tally.seen,
            tally.allowed,
            tally.on_posix,
            seeds.start - first - count as u64,
            tally.torn_finely,
        );
        assert!(
            tally.seen >= count + count / 4,
            "the disk lost too little to show anything"
        );
        strays.append(&mut tally.strays);
    }
    assert!(
        strays.is_empty(),
        "{} states are not allowed:\n{}",
        strays.len(),
        strays.join("\n")
    );
}

#[test]
#[ignore = "needs root and a loop device"]
fn each_state_of_a_real_ext4_is_allowed() {
    hold_to_the_real_thing(DiskKind::Ext4);
}

#[test]
#[ignore = "needs root and a loop device"]
fn each_state_of_a_real_xfs_is_allowed() {
    hold_to_the_real_thing(DiskKind::Xfs);
}

#[test]
#[ignore = "needs root and a loop device"]
fn each_state_of_a_real_btrfs_is_allowed() {
    hold_to_the_real_thing(DiskKind::Btrfs);
}

#[test]
fn each_real_disk_allows_all_that_kill_does_and_no_more_than_posix() {
    let mut stricter = BTreeSet::new();
    for seed in 0..150 {
        let steps = program::draw(&mut ChaCha8Rng::seed_from_u64(seed), 4);
        let Some((least, most)) =
            allowed(DiskKind::Kill, &steps).zip(allowed(DiskKind::Posix, &steps))
        else {
            continue;
        };
        for kind in [DiskKind::Ext4, DiskKind::Xfs, DiskKind::Btrfs] {
            let Some(states) = allowed(kind, &steps) else {
                continue;
            };
            let stray = least
                .difference(&states)
                .chain(states.difference(&most))
                .next();
            assert!(stray.is_none(), "{kind}, {steps:?}: {}", stray.unwrap());
            stricter.extend((states.len() < most.len()).then_some(kind));
        }
    }
    assert_eq!(stricter.len(), 3);
}
