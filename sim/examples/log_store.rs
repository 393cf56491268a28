//! An append-only log store with a classic bug, for Treefall to find.

use std::collections::BTreeMap;
use std::io::{Read, Write};

use treefall::disk::{File, SimDisk};
use treefall::{Atomicity, Engine, EngineError, Entries, Promises, Subject};

/// The file holds one record for each commit: a batch of writes, and then its checksum.
struct LogStore {
    file: File,
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The writes since the last commit, encoded.
    batch: Vec<u8>,
    /// After a failed commit nobody knows what the file holds, so only reopening helps.
    failed: bool,
}

impl Engine for LogStore {
    const NAME: &'static str = "log-store";

    fn promises() -> Promises {
        Promises::new(Atomicity::Batches)
    }

    fn open(disk: &SimDisk) -> Result<Self, EngineError> {
        let mut options = File::options();
        options.read(true).append(true).create(true);
        let mut file = options.open(disk, "log")?;
        let mut log = Vec::new();
        file.read_to_end(&mut log)?;

        let mut entries = BTreeMap::new();
        let mut rest = &log[..];
        while let Some(mut batch) = take_record(&mut rest) {
            while let (Some(key), Some(write)) = (take(&mut batch), take(&mut batch)) {
                match write.split_first() {
                    Some((_, value)) => entries.insert(key.to_vec(), value.to_vec()),
                    None => entries.remove(key),
                };
            }
        }
        // Anything left in `rest` is a torn record, which was never acknowledged.
        Ok(Self {
            file,
            entries,
            batch: Vec::new(),
            failed: false,
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        append(&mut self.batch, key);
        append(&mut self.batch, &[b"=", value].concat());
        self.entries.insert(key.to_vec(), value.to_vec());
        Ok(())
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        append(&mut self.batch, key);
        append(&mut self.batch, b"");
        self.entries.remove(key);
        Ok(())
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.entries.get(key).cloned())
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        let tail = self.entries.range(from.to_vec()..);
        let within = tail.take_while(|(key, _)| to.is_none_or(|to| &key[..] < to));
        Ok(within
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    fn commit(&mut self) -> Result<(), EngineError> {
        if std::mem::replace(&mut self.failed, true) {
            return Err("an earlier commit failed".into());
        }
        let mut record = Vec::new();
        append(&mut record, &self.batch);
        append(&mut record, &checksum(&self.batch));
        self.file.write_all(&record)?;
        self.file.sync_data()?;
        self.batch.clear();
        self.failed = false;
        Ok(())
    }
}

/// Appends `field` after its length.
fn append(bytes: &mut Vec<u8>, field: &[u8]) {
    bytes.extend((field.len() as u32).to_le_bytes());
    bytes.extend(field);
}

/// Takes one field from the front of `bytes`.
fn take<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (field, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    *bytes = rest;
    Some(field)
}

/// Takes one record from the front of `log`, if a whole one is there, and returns its batch.
fn take_record<'a>(log: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut rest = *log;
    let (batch, sum) = (take(&mut rest)?, take(&mut rest)?);
    (sum == checksum(batch))
        .then(|| *log = rest)
        .and(Some(batch))
}

/// FNV-1a.
fn checksum(bytes: &[u8]) -> [u8; 8] {
    let mix = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix).to_le_bytes()
}

fn main() -> std::process::ExitCode {
    treefall::main([Subject::of::<LogStore>()])
}
