//! Reading a log that a crash may have torn.

use super::format::{
    FILE_HEADER_BYTES, FileHeader, Mark, Position, RECORD_HEADER_BYTES, Record, Sequence,
};
use crate::{Error, Result};

/// The whole records at the start of a log.
pub(in crate::art) struct Contents<'a> {
    pub start: Mark,
    /// The first is that of the record after `start`.
    pub bodies: Vec<&'a [u8]>,
    /// Where they end.
    pub(super) position: Position,
    /// Something that no checkpoint holds follows the last whole record.
    pub torn: bool,
}

impl<'a> Contents<'a> {
    /// Fails if the first record that is not whole is known to have been durable, unless a checkpoint holds
    /// it and all after it. A crash in the cut that empties a log can zero the start of such records.
    pub(in crate::art) fn read(log: &'a [u8], checkpointed: Sequence) -> Result<Self> {
        let file @ FileHeader { base, .. } = FileHeader::parse(log)?;
        let (mut bodies, mut offset) = (Vec::new(), FILE_HEADER_BYTES);
        let mut next = base.plus(1);
        while let Some(body) = Record::at(log, offset, file, |sequence| sequence == next)
            .and_then(|record| record.body)
        {
            bodies.push(body);
            offset += RECORD_HEADER_BYTES + body.len();
            next = next.plus(1);
        }

        // The broken record's length cannot be trusted, so a later one may start at any byte.
        let litter = log[offset..].iter().rposition(|&byte| byte != 0);
        let plausible = next..=next.plus((log.len() - offset) as u64);
        let mut later = (offset..offset + litter.unwrap_or(0))
            .filter_map(|at| Record::at(log, at, file, |sequence| plausible.contains(&sequence)));
        let is_needed = next > checkpointed || later.clone().any(|it| it.sequence > checkpointed);
        if let Some(witness) = later
            .find(|record| record.synced >= next)
            .filter(|_| is_needed)
        {
            return Err(Error::Corrupt(format!(
                "log record {next}, at byte {offset}, fails its checksum, and record {} shows \
                 that it was durable",
                witness.sequence
            )));
        }
        let torn = litter.is_some() && is_needed;
        Ok(Self {
            start: file.start(),
            position: Position {
                last: base.plus(bodies.len() as u64),
                end: offset as u64,
                ..Position::start(file)
            },
            bodies,
            torn,
        })
    }

    pub(in crate::art) fn records(&self) -> impl Iterator<Item = (Sequence, &'a [u8])> {
        let numbers = (1..).map(|count| self.start.last.plus(count));
        numbers.zip(self.bodies.iter().copied())
    }

    /// What the whole records take.
    pub(in crate::art) fn record_bytes(&self) -> u64 {
        self.position.end - super::FILE_HEADER_BYTES as u64
    }
}
