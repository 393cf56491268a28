//! A small log store, which can be told to leave a torn tail in place or to apply its writes out of order.

use std::collections::BTreeMap;

use treefall::disk::{File, SimDisk};
use treefall::{Atomicity, Engine, EngineError, Entries, Promises, Settings};
use xxhash_rust::xxh3::xxh3_64;

type Write = (Vec<u8>, Option<Vec<u8>>);

/// A record is its length, its writes, and a checksum of both.
pub struct Log {
    file: File,
    end: u64,
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    pending: Vec<Write>,
    /// It appends a record, with no sync, once this many writes are pending.
    spill: usize,
    /// It leaves the second of them for the next record.
    reorders: bool,
}

impl Log {
    fn write(&mut self, (key, value): Write) {
        match value {
            Some(value) => self.entries.insert(key, value),
            None => self.entries.remove(&key),
        };
    }

    fn record(&mut self, write: Write) -> Result<(), EngineError> {
        self.write(write.clone());
        self.pending.push(write);
        if self.pending.len() == self.spill {
            let late = self.reorders.then(|| self.pending.remove(1));
            self.append()?;
            self.pending.extend(late);
        }
        Ok(())
    }

    fn append(&mut self) -> Result<(), EngineError> {
        let writes = postcard::to_stdvec(&std::mem::take(&mut self.pending))?;
        let mut record = [&(writes.len() as u32).to_le_bytes()[..], &writes].concat();
        record.extend(xxh3_64(&record).to_le_bytes());
        self.file.write_all_at(&record, self.end)?;
        self.end += record.len() as u64;
        Ok(())
    }
}

fn first_record(log: &[u8]) -> Option<(Vec<Write>, usize)> {
    let (record, rest) =
        log.split_at_checked(4 + u32::from_le_bytes(*log.first_chunk()?) as usize)?;
    let is_whole = *rest.first_chunk()? == xxh3_64(record).to_le_bytes();
    is_whole.then(|| {
        (
            postcard::from_bytes(&record[4..]).unwrap(),
            record.len() + 8,
        )
    })
}

impl Engine for Log {
    const NAME: &'static str = "log";

    fn promises() -> Promises {
        let promises = Promises::new(Atomicity::Batches).durable_recovery(true);
        let promises = promises.io_errors(false).setting("cuts_tail", [true]);
        let promises = promises.key_lengths(0..=40).value_lengths(0..=100);
        promises.setting("spill", [0]).setting("reorders", [false])
    }

    fn open_with_settings(disk: &SimDisk, settings: &Settings) -> Result<Self, EngineError> {
        let mut log = Self {
            file: File::options().write(true).create(true).open(disk, "log")?,
            end: 0,
            entries: BTreeMap::new(),
            pending: Vec::new(),
            spill: settings.get("spill")?,
            reorders: settings.get("reorders")?,
        };
        let bytes = disk.read("log")?;
        while let Some((writes, length)) = first_record(&bytes[log.end as usize..]) {
            writes.into_iter().for_each(|write| log.write(write));
            log.end += length as u64;
        }
        if settings.get("cuts_tail")? {
            log.file.set_len(log.end)?;
        }
        log.file.sync_data()?;
        Ok(log)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        self.record((key.into(), Some(value.into())))
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        self.record((key.into(), None))
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.entries.get(key).cloned())
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        let tail = self.entries.range(from.to_vec()..);
        let within = tail.take_while(|(key, _)| to.is_none_or(|to| &key[..] < to));
        Ok(within.map(|it| (it.0.clone(), it.1.clone())).collect())
    }

    fn commit(&mut self) -> Result<(), EngineError> {
        if !self.pending.is_empty() {
            self.append()?;
        }
        Ok(self.file.sync_data()?)
    }
}
