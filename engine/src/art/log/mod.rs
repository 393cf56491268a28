//! The write-ahead log.
//!
//! Writers add their records to a queue. One of them takes the file and writes the whole queue,
//! with one sync, while the next group gathers behind it.

mod file;
mod format;
mod order;
mod reader;

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use file::Failure;
pub(super) use file::{Location, LogFile};
#[cfg(feature = "harness")]
pub(super) use format::assemble;
pub(super) use format::{FILE_HEADER_BYTES, FileHeader, Mark, Sequence, TreeId};
pub(super) use order::Ticket;
pub(super) use reader::Contents;

use super::{Durability, Options, probes};
use crate::hooks::Hooks;
use crate::threads::Threads;
use crate::{Error, Result};

/// The most that is buffered, or that the file grows by ahead of its records.
const STRIDE_BYTES_MAX: u64 = 256 << 10;

pub(super) struct Log<L: Threads> {
    durability: Durability,
    limit_bytes: u64,
    hooks: Hooks,
    queue: L::Mutex<Queue>,
    file_returned: L::Condvar,
    tickets_served: L::Word,
    /// The bytes of the records in the file, and on their way there. It changes only under the lock.
    bytes: AtomicU64,
    /// These two are copies, for a writer to look at without the lock.
    full: AtomicBool,
    poisoned: AtomicBool,
    syncs: AtomicU64,
}

/// Whether the log is about to give up its records for a checkpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Emptying {
    Yes,
    No,
}

/// How a group's write ended. An error is given as its kind and its text, so that all can have it.
type Outcome = Arc<OnceLock<Result<(), (io::ErrorKind, String)>>>;

struct Queue {
    /// `None` while a writer has it, and for good once the log is poisoned.
    file: Option<LogFile>,
    /// The drafts of the group that is gathering.
    records: Vec<u8>,
    count: u64,
    wants_sync: bool,
    /// Made when the first of the group has to wait.
    outcome: Option<Outcome>,
    waiting: usize,
    tickets_issued: u64,
    /// The last group's buffer, to be used again.
    spare: Vec<u8>,
}

impl<L: Threads> Log<L> {
    pub(super) fn new(file: LogFile, options: &Options, hooks: Hooks) -> Self {
        let bytes = file.position.end - FILE_HEADER_BYTES as u64;
        Self {
            durability: options.durability,
            limit_bytes: options.log_bytes,
            hooks,
            queue: L::mutex(Queue {
                file: Some(file),
                records: Vec::new(),
                count: 0,
                wants_sync: false,
                outcome: None,
                waiting: 0,
                tickets_issued: 0,
                spare: Vec::new(),
            }),
            file_returned: L::Condvar::default(),
            tickets_served: L::Word::default(),
            bytes: AtomicU64::new(bytes),
            full: AtomicBool::new(bytes > options.log_bytes),
            poisoned: AtomicBool::new(false),
            syncs: AtomicU64::new(0),
        }
    }

    pub(super) fn check_not_poisoned(&self) -> Result<()> {
        match self.poisoned.load(Relaxed) {
            true => Err(Error::Poisoned),
            false => Ok(()),
        }
    }

    /// Whether it is time for a checkpoint.
    pub(super) fn is_full(&self) -> bool {
        self.full.load(Relaxed)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn syncs(&self) -> u64 {
        self.syncs.load(Relaxed)
    }

    /// Adds a record with the body that `encode` appends, and makes it as durable as the options
    /// ask. After an error it is not in the log, unless a sync failed or a crash comes first.
    ///
    /// The caller applies the record before it drops the ticket. A synced record needs none, since
    /// each record before it is durable by the time that any reader can see it.
    #[inline]
    pub(super) fn append(
        &self,
        encode: impl FnOnce(&mut Vec<u8>),
    ) -> Result<Option<Ticket<'_, L>>> {
        let mut queue = L::lock(&self.queue);
        if self.durability == Durability::Buffered && queue.records.len() > self.stride_bytes() {
            // Making room first means that a failure is this writer's, and no earlier one's.
            self.flush(queue)?;
            queue = L::lock(&self.queue);
        }
        self.check_not_poisoned()?;
        let before = queue.records.len();
        format::draft(&mut queue.records, encode);
        queue.count += 1;
        let bytes = self.bytes() + (queue.records.len() - before) as u64;
        self.set_bytes(&mut queue, bytes);
        if self.durability == Durability::Synced {
            queue.wants_sync = true;
            return self.flush(queue).map(|()| None);
        }
        let ticket = Ticket {
            served: &self.tickets_served,
            number: queue.tickets_issued,
        };
        queue.tickets_issued += 1;
        match self.durability {
            Durability::Buffered => drop(queue),
            _ => self.flush(queue)?,
        }
        ticket.await_turn();
        Ok(Some(ticket))
    }

    /// Makes each record so far durable.
    pub(super) fn sync(&self) -> Result<()> {
        let mut queue = L::lock(&self.queue);
        queue.wants_sync = true;
        self.flush(queue)
    }

    /// Calls `checkpoint` with the last record, and once that succeeds empties the log. The caller
    /// keeps every writer out, so each record has been applied.
    pub(super) fn trim(&self, checkpoint: impl FnOnce(Mark, Emptying) -> Result<()>) -> Result<()> {
        let mut queue = L::lock(&self.queue);
        let file = loop {
            self.check_not_poisoned()?;
            match queue.file.take() {
                Some(file) => break file,
                None => queue = self.wait(queue),
            }
        };
        let mark = Mark {
            tree: file.position.file.tree,
            last: file.position.last.plus(queue.count),
        };
        drop(queue);
        let mut turn = Turn::new(self, None);
        let file = turn.file.insert(file);
        if mark.last == file.position.file.base && !file.needs_repair() {
            return checkpoint(mark, Emptying::No);
        }
        checkpoint(mark, Emptying::Yes)?;
        let emptied = file.empty(mark);
        let mut queue = L::lock(&self.queue);
        queue.records.clear();
        queue.count = 0;
        self.set_bytes(&mut queue, 0);
        drop(queue);
        emptied
    }

    /// As [`sync`](Self::sync), for a handle that nobody uses any more.
    pub(super) fn close(&self) -> Result<()> {
        let mut queue = L::lock(&self.queue);
        let file = queue.file.take();
        let has_records = queue.count > 0;
        drop(queue);
        if has_records && file.as_ref().is_some_and(LogFile::is_taken_over) {
            return Ok(());
        }
        L::lock(&self.queue).file = file;
        self.sync()
    }

    /// Sees the gathering group written, by this thread or by another.
    fn flush<'a>(&'a self, mut queue: L::Guard<'a, Queue>) -> Result<()> {
        let mut outcome: Option<Outcome> = None;
        loop {
            if let Some(result) = outcome.as_ref().and_then(|outcome| outcome.get()) {
                return result
                    .clone()
                    .map_err(|(kind, text)| io::Error::new(kind, text).into());
            }
            self.check_not_poisoned()?;
            if let Some(file) = queue.file.take() {
                return self.lead(queue, file);
            }
            outcome.get_or_insert_with(|| Arc::clone(queue.outcome.get_or_insert_default()));
            queue = self.wait(queue);
        }
    }

    fn lead(&self, mut queue: L::Guard<'_, Queue>, mut file: LogFile) -> Result<()> {
        let spare = std::mem::take(&mut queue.spare);
        let mut records = std::mem::replace(&mut queue.records, spare);
        let count = std::mem::take(&mut queue.count);
        let sync = std::mem::take(&mut queue.wants_sync);
        let mut turn = Turn::new(self, queue.outcome.take());
        drop(queue);

        let ahead = match self.durability {
            Durability::Synced => self.stride_bytes(),
            _ => 0,
        };
        let mut written = file.append(&mut records, ahead, &self.hooks);
        if sync && written.is_ok() && file.position.synced < file.position.last {
            self.syncs.fetch_add(1, Relaxed);
            written = file.sync();
        }
        turn.file = Some(file);
        let result = written.map_err(|failure| match failure {
            // Buffered records are not refused, so a recovery may find any number of them.
            Failure::Partial(error) if self.durability == Durability::Buffered => {
                turn.fail(Failure::Passing(error))
            }
            failure => turn.fail(failure),
        });

        let mut queue = L::lock(&self.queue);
        if result.is_err() && self.durability == Durability::Buffered {
            // These were acknowledged and applied, so they stay at the head of the queue.
            self.hooks.reach(probes::BUFFER_KEPT);
            records.append(&mut queue.records);
            std::mem::swap(&mut queue.records, &mut records);
            queue.count += count;
        } else if result.is_err() {
            let bytes = self.bytes() - records.len() as u64;
            self.set_bytes(&mut queue, bytes);
        }
        records.clear();
        records.shrink_to(4 * STRIDE_BYTES_MAX as usize);
        queue.spare = records;
        turn.end(&mut queue);
        result
    }

    fn wait<'a>(&self, mut queue: L::Guard<'a, Queue>) -> L::Guard<'a, Queue> {
        queue.waiting += 1;
        queue = L::wait(&self.file_returned, queue);
        queue.waiting -= 1;
        queue
    }

    fn set_bytes(&self, _: &mut Queue, bytes: u64) {
        self.bytes.store(bytes, Relaxed);
        let full = bytes > self.limit_bytes;
        if full != self.is_full() {
            self.full.store(full, Relaxed);
        }
    }

    fn stride_bytes(&self) -> usize {
        (self.limit_bytes / 8).min(STRIDE_BYTES_MAX) as usize
    }
}

impl Failure {
    /// Only a passing failure can be [`Error::NoSpace`], which promises that nothing was lost.
    fn into_error(self) -> Error {
        match self {
            Self::Passing(error) => error.into(),
            Self::Partial(error) | Self::Lasting(error) => Error::Io(error),
        }
    }
}

/// One thread's turn with the file. However it ends, a panic included, those who wait are woken.
struct Turn<'a, L: Threads> {
    /// `None` once the turn has ended.
    log: Option<&'a Log<L>>,
    /// If this is `None` at the end, the log is poisoned.
    file: Option<LogFile>,
    group: Option<Outcome>,
    error: Option<(io::ErrorKind, String)>,
}

impl<'a, L: Threads> Turn<'a, L> {
    fn new(log: &'a Log<L>, group: Option<Outcome>) -> Self {
        Self {
            log: Some(log),
            file: None,
            group,
            error: None,
        }
    }

    fn fail(&mut self, failure: Failure) -> Error {
        match &failure {
            Failure::Passing(error) => self.error = Some((error.kind(), error.to_string())),
            Failure::Partial(error) => self.error = Some((io::ErrorKind::Other, error.to_string())),
            Failure::Lasting(_) => self.file = None,
        }
        failure.into_error()
    }

    fn end(&mut self, queue: &mut Queue) {
        let Some(log) = self.log.take() else { return };
        queue.file = self.file.take();
        if queue.file.is_none() {
            log.poisoned.store(true, Relaxed);
        } else if let Some(group) = &self.group {
            group.get_or_init(|| self.error.take().map_or(Ok(()), Err));
        }
        if queue.waiting > 0 {
            L::notify_all(&log.file_returned);
        }
    }
}

impl<L: Threads> Drop for Turn<'_, L> {
    fn drop(&mut self) {
        if let Some(log) = self.log {
            if std::thread::panicking() {
                self.file = None;
            }
            self.end(&mut L::lock(&log.queue));
        }
    }
}
