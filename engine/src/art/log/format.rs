//! The bytes of the log.
//!
//! ```text
//! file:   magic: 8 | version: u32 | tree: u64 | base: u64 | salt: u64 | checksum: u32 | record … | zeros
//! record: checksum: u32 | length: u32 | sequence: u64 | unsynced: u32 | body's checksum: u32 | body
//! ```
//!
//! The first record follows `base`. A record's checksums are seeded with its offset, the base and
//! the salt, so that no copy of a record and no value can pass for one. `unsynced` counts the records
//! before it that were not yet durable when it was written, which lets recovery tell damage from a
//! torn tail.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"treefLOG";
const VERSION: u32 = 1;
pub(in crate::art) const FILE_HEADER_BYTES: usize = 40;
pub(super) const RECORD_HEADER_BYTES: usize = 24;

/// Numbers a tree's records from 1, through every log that it ever has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::art) struct Sequence(pub u64);

impl Sequence {
    pub(in crate::art) fn plus(self, records: u64) -> Self {
        Self(self.0.saturating_add(records))
    }
}

impl fmt::Display for Sequence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Tells one tree's files from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::art) struct TreeId(pub u64);

/// A place in a tree's history: just after one record, or before the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::art) struct Mark {
    pub tree: TreeId,
    pub last: Sequence,
}

/// What tells one log from another.
#[derive(Clone, Copy, Debug)]
pub(in crate::art) struct FileHeader {
    pub tree: TreeId,
    /// The record before the log's first.
    pub base: Sequence,
    /// Unknown to whoever chooses the values.
    pub salt: u64,
}

impl FileHeader {
    pub(super) fn at(start: Mark, salt: u64) -> Self {
        let (tree, base) = (start.tree, start.last);
        Self { tree, base, salt }
    }

    /// The header of this log once it has been emptied. No record from before can pass for one of its own.
    pub(super) fn next(self, start: Mark) -> Self {
        Self::at(start, xxh3_64_with_seed(&MAGIC, self.salt))
    }

    /// The header that `log` was getting, if it is what a crash can leave of a log that was being
    /// emptied after a checkpoint up to `mark`: a header alone, whose base, salt and checksum may be torn.
    pub(in crate::art) fn mend(log: &[u8], mark: Mark) -> Option<Vec<u8>> {
        let torn = log.len() == FILE_HEADER_BYTES && Self::parse(log).is_err();
        let header = torn.then(|| Self::at(mark, u64::from_le_bytes(field(log, 28))).encode())?;
        (header[..20] == log[..20]).then_some(header)
    }

    pub(super) fn encode(self) -> Vec<u8> {
        let words = [self.tree.0, self.base.0, self.salt].map(u64::to_le_bytes);
        let covered = [&MAGIC[..], &VERSION.to_le_bytes(), words.as_flattened()].concat();
        [&covered[..], &checksum(&covered, 0)].concat()
    }

    /// Where the log takes over from a checkpoint.
    pub(in crate::art) fn start(self) -> Mark {
        Mark {
            tree: self.tree,
            last: self.base,
        }
    }

    /// The header at the start of `bytes`. Its magic, version and checksum keep their places in
    /// every version, so that damage and a newer format can be told apart.
    pub(in crate::art) fn parse(bytes: &[u8]) -> Result<Self> {
        let Some(header) = bytes.get(..FILE_HEADER_BYTES) else {
            let cause = format!(
                "the log has {} bytes, which is less than a header",
                bytes.len()
            );
            return Err(Error::Truncated(cause));
        };
        if header[..8] != MAGIC || header[36..] != checksum(&header[..36], 0) {
            return Err(Error::Corrupt(
                "the log's header fails its checksum".to_owned(),
            ));
        }
        match u32::from_le_bytes(field(header, 8)) {
            found if found > VERSION => Err(Error::NewerFormat {
                part: "the log",
                found,
                supported: VERSION,
            }),
            _ => Ok(Self {
                tree: TreeId(u64::from_le_bytes(field(header, 12))),
                base: Sequence(u64::from_le_bytes(field(header, 20))),
                salt: u64::from_le_bytes(field(header, 28)),
            }),
        }
    }

    /// Seeds the checksums of the record at `offset`.
    fn seed(self, offset: u64) -> u64 {
        self.salt ^ self.base.0.rotate_left(32) ^ offset
    }
}

/// Appends a record with the body that `encode` appends. It is not valid until it is [sealed](seal).
pub(super) fn draft(out: &mut Vec<u8>, encode: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0; RECORD_HEADER_BYTES]);
    encode(out);
    let length = (out.len() - start - RECORD_HEADER_BYTES) as u32;
    out[start + 4..][..4].copy_from_slice(&length.to_le_bytes());
}

/// How far a log has got.
#[derive(Clone, Copy, Debug)]
pub(super) struct Position {
    pub file: FileHeader,
    /// The last record, and the offset after it.
    pub last: Sequence,
    pub end: u64,
    /// The last record that is known to be durable.
    pub synced: Sequence,
}

impl Position {
    pub(super) fn start(file: FileHeader) -> Self {
        Self {
            file,
            last: file.base,
            end: FILE_HEADER_BYTES as u64,
            synced: file.base,
        }
    }
}

/// Numbers and checksums the drafts in `records`, to follow `position`, and returns where they end.
pub(super) fn seal(mut records: &mut [u8], mut position: Position) -> Position {
    while let Some((header, rest)) = records.split_first_chunk_mut::<RECORD_HEADER_BYTES>() {
        let length = u32::from_le_bytes(field(header, 4)) as usize;
        let Some((body, rest)) = rest.split_at_mut_checked(length) else {
            break;
        };
        let unsynced = u32::try_from(position.last.0 - position.synced.0).unwrap_or(u32::MAX);
        let seed = position.file.seed(position.end);
        position.last = position.last.plus(1);
        header[8..16].copy_from_slice(&position.last.0.to_le_bytes());
        header[16..20].copy_from_slice(&unsynced.to_le_bytes());
        header[20..].copy_from_slice(&checksum(body, seed));
        let covered = checksum(&header[4..], seed);
        header[..4].copy_from_slice(&covered);
        position.end += (RECORD_HEADER_BYTES + length) as u64;
        records = rest;
    }
    position
}

/// The first of some records that are whole.
pub(super) fn first(records: &[u8]) -> &[u8] {
    &records[..RECORD_HEADER_BYTES + u32::from_le_bytes(field(records, 4)) as usize]
}

/// A record whose header is intact.
pub(super) struct Record<'a> {
    pub sequence: Sequence,
    /// The last record that was durable when this one was written, or an earlier one.
    pub synced: Sequence,
    /// `None` if it is cut short or fails its checksum.
    pub body: Option<&'a [u8]>,
}

impl<'a> Record<'a> {
    /// The record at `offset` in `log`, if there is one with a number that `wanted` accepts.
    pub(super) fn at(
        log: &'a [u8],
        offset: usize,
        file: FileHeader,
        wanted: impl FnOnce(Sequence) -> bool,
    ) -> Option<Self> {
        let (header, rest) = log
            .get(offset..)?
            .split_first_chunk::<RECORD_HEADER_BYTES>()?;
        let sequence = Sequence(u64::from_le_bytes(field(header, 8)));
        let seed = file.seed(offset as u64);
        if !wanted(sequence) || header[..4] != checksum(&header[4..], seed) {
            return None;
        }
        let body = rest.get(..u32::from_le_bytes(field(header, 4)) as usize);
        Some(Self {
            sequence,
            synced: match u32::from_le_bytes(field(header, 16)) {
                u32::MAX => file.base,
                unsynced => Sequence(sequence.0.saturating_sub(u64::from(unsynced) + 1)),
            },
            body: body.filter(|body| header[20..] == checksum(body, seed)),
        })
    }
}

#[inline]
fn checksum(bytes: &[u8], seed: u64) -> [u8; 4] {
    (xxh3_64_with_seed(bytes, seed) as u32).to_le_bytes()
}

#[inline(always)]
fn field<const N: usize>(header: &[u8], start: usize) -> [u8; N] {
    std::array::from_fn(|place| header[start + place])
}

/// A whole log, in which each record was written after the last was synced.
#[cfg(feature = "harness")]
pub(in crate::art) fn assemble(base: Sequence, bodies: &[&[u8]]) -> Vec<u8> {
    let file = FileHeader {
        tree: TreeId(0),
        base,
        salt: 0,
    };
    let (mut log, mut position) = (file.encode(), Position::start(file));
    for body in bodies {
        let start = log.len();
        draft(&mut log, |out| out.extend_from_slice(body));
        position = seal(&mut log[start..], position);
        position.synced = position.last;
    }
    log
}
