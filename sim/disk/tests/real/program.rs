//! Random programs, and what the kernel may do of itself between their steps.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::model::is_valid;

pub type Name = &'static str;

pub const FOLDERS: [Name; 2] = ["d", "e"];
/// The files that a program starts with, and their lengths.
pub const FILES: [(Name, usize); 3] = [("a", 8192), ("b", 5000), ("d/c", 4096)];
const NAMES: [Name; 9] = ["a", "a", "b", "d/c", "n", "d/n", "e/n", "e/c", "m/n"];
const LENGTHS: [u64; 6] = [100, 100, 3000, 4096, 4096, 8192];
const OFFSETS: [u64; 6] = [0, 0, 1000, 4096, 6000, 12288];

#[derive(Clone, Debug)]
pub enum Step {
    /// Creates the file, or empties it, and writes so many bytes.
    Put(Name, u64),
    Append(Name, u64),
    Write {
        file: Name,
        offset: u64,
        count: u64,
    },
    Resize(Name, u64),
    Allocate(Name, u64),
    Chmod(Name),
    Link(Name, Name),
    Rename(Name, Name),
    Remove(Name),
    MakeFolder(Name),
    Sync(Name),
    SyncData(Name),
}

#[derive(Clone, Copy, Debug)]
pub enum Disturbance {
    /// Another process syncs a file of its own.
    OtherSync,
    /// The file system's timer commits, which writes no data out.
    Commit,
    /// One page of each file is sent to the disk, or all pages.
    WriteOut { page: Option<u64>, waits: bool },
}

impl Disturbance {
    /// The greater `quiet` is, the more often there are none.
    pub fn draw(rng: &mut ChaCha8Rng, quiet: u32) -> Vec<Self> {
        let write_out = Self::WriteOut {
            page: rng.random_bool(0.5).then(|| rng.random_range(0..4)),
            waits: rng.random(),
        };
        match rng.random_range(0..5 * quiet) {
            0 => vec![write_out],
            1 => vec![Self::OtherSync],
            2 => vec![Self::Commit],
            3 => vec![write_out, Self::Commit],
            _ => Vec::new(),
        }
    }
}

/// Every step of it succeeds.
pub fn draw(rng: &mut ChaCha8Rng, count: usize) -> Vec<Step> {
    // Most steps are on a few names, so that they have to do with each other.
    let (mut steps, few) = (Vec::new(), Vec::from_iter(NAMES.sample(rng, 4).copied()));
    while steps.len() < count {
        let mut name = || {
            *if rng.random_bool(0.8) {
                &few[..]
            } else {
                &NAMES
            }
            .choose(rng)
            .unwrap()
        };
        let (file, other) = (name(), name());
        let (count, offset) = (*LENGTHS.choose(rng).unwrap(), *OFFSETS.choose(rng).unwrap());
        let folder = *[".", ".", "d", "e", "m"].choose(rng).unwrap();
        steps.push(match rng.random_range(0..24) {
            0..3 => Step::Put(file, count),
            3..6 => Step::Append(file, count),
            6..9 => Step::Write {
                file,
                offset,
                count,
            },
            9..11 => Step::Resize(file, offset),
            11 => Step::Allocate(file, offset + count),
            12 => Step::Chmod(file),
            13 => Step::Link(file, other),
            14..18 => Step::Rename(file, other),
            18 => Step::Remove(file),
            19 if rng.random() => Step::MakeFolder("m"),
            19 => Step::Rename(folder, ["d", "e", "m", "e/m"].choose(rng).unwrap()),
            20 => Step::Sync(file),
            21 => Step::SyncData(file),
            _ => Step::Sync(folder),
        });
        if !is_valid(&steps) {
            steps.pop();
        }
    }
    steps
}

/// What the step at `index` writes. The files start out full of `A`.
pub fn bytes(index: usize, count: u64) -> Vec<u8> {
    vec![b'B' + index as u8; count as usize]
}
