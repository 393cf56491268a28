//! What the op `try-copy` has in common among the subjects.
//!
//! A fault strikes by chance, and the oracle then accepts any of several outcomes. An experiment on
//! a copy does one chosen harm to whatever state the run has reached, and accepts only the outcome
//! that the engine documents. The run itself is not disturbed.

mod damage;
mod failed_writes;
pub(crate) mod file;
mod removals;
mod room;
mod service;

pub(crate) use file::FileExperiment;
use treefall_core::{Cause, Check, Halt, Violation};
use treefall_disk::SimDisk;
use treefall_engine::Error;

/// Ends an experiment. No fault reaches a copy, so nothing excuses an error.
pub(crate) struct Failed(Violation);

pub(crate) type Checked<T = ()> = Result<T, Failed>;

impl From<Violation> for Failed {
    fn from(violation: Violation) -> Self {
        Self(violation)
    }
}

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        Self(Halt::Error(Cause::Other, error.to_string()).unexcused())
    }
}

impl From<std::io::Error> for Failed {
    fn from(error: std::io::Error) -> Self {
        Error::Io(error).into()
    }
}

impl From<Failed> for Halt {
    fn from(Failed(violation): Failed) -> Self {
        violation.at("in a copy").into()
    }
}

/// Fails `errors` unless `$result` is an [`Error`] of this pattern.
macro_rules! refused {
    ($what:expr, $result:expr, $error:pat) => {
        match $result.map(drop) {
            Err($error) => Ok(()),
            found => {
                let (what, expected) = ($what, stringify!($error));
                let message = format!("{what}: expected {expected}, found {found:?}");
                Err(treefall_core::oracle::Check::Errors.fails(what, message))
            }
        }
    };
}
pub(crate) use refused;

/// Fails `check` unless `found` is `limit` at most.
pub(crate) fn at_most(check: Check, what: &str, limit: u64, found: u64) -> Checked {
    let message = || format!("{what}: expected {limit} at most, found {found}");
    match found <= limit {
        true => Ok(()),
        false => Err(check.fails(what, message()).into()),
    }
}

/// A copy of `disk`, as the death of the process would leave it but with `edit` made to one file.
pub(crate) fn edited(
    disk: &SimDisk,
    path: &str,
    edit: impl FnOnce(&mut Vec<u8>),
) -> Checked<SimDisk> {
    let copy = disk.fork();
    let mut bytes = copy.read(path)?;
    edit(&mut bytes);
    copy.write(path, bytes)?;
    Ok(copy)
}

/// Flips a bit of `marker`, wherever that is in `bytes`.
pub(crate) fn spoil(bytes: &mut [u8], marker: &[u8]) {
    for at in 0..bytes.len() {
        if bytes[at] == marker[0] && bytes[at..].starts_with(marker) {
            bytes[at] ^= 1;
        }
    }
}

/// Bytes that no seed writes, by which an experiment finds its own writes in a file.
pub(crate) const MARKERS: [&[u8]; 3] = [
    b"\xf1 the first marker \xf1",
    b"\xf2 the second marker \xf2",
    b"\xf3 the third marker \xf3",
];
