//! What a user's engine is held to.

use std::fmt::Display;
use std::ops::RangeInclusive;

use serde::Deserialize;

use super::settings::{Choice, Declared};
use crate::Limits;
use crate::engine::plan::limits::DATUM_BYTES_MAX;

const CLIENTS_MAX: usize = 64;

/// What a crash may leave of the writes since the last durable commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Atomicity {
    /// Whole commits only, in order. A write that was never committed is gone.
    Batches,
    /// Any number of the writes, in order, as with a log.
    Prefix,
    /// For each key, any value that it has had since.
    EachKey,
}

/// What an iterator shows of the writes that come after it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Isolation {
    /// None of them.
    Snapshot,
    /// Any of them. It keeps its order, gives each key with a value that it has had since, and skips
    /// no key that has been there all along.
    Live,
}

/// From which ends an iterator can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Ends {
    /// Only ascending. Its `next_back` is never called.
    Front,
    /// Ascending or descending, and one iterator keeps to one of those.
    Either,
    /// One iterator from both ends, which stop where they meet.
    Both,
}

/// How long a savepoint lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SavepointScope {
    /// Until the next commit or abort, as in SQL. It can be set at any time.
    Transaction,
    /// Until the engine closes, so that restoring it undoes commits. It is set only when every write
    /// is committed.
    Session,
}

/// What an [`Engine`](super::Engine) guarantees. It is held to this and no more.
///
/// Every engine must keep what a commit has made durable, and open after a crash.
#[derive(Clone, Debug)]
#[must_use]
pub struct Promises {
    pub(super) atomicity: Atomicity,
    pub(in crate::engine) atomic_unit: u64,
    pub(in crate::engine) limits: Limits,
    pub(super) safe_creation: bool,
    pub(in crate::engine) durable_recovery: bool,
    pub(super) io_errors: bool,
    pub(super) commit_retries: bool,
    pub(in crate::engine) escapes_full_disk: bool,
    pub(super) detects_damage: bool,
    pub(super) aborts: bool,
    pub(super) lazy_commits: bool,
    pub(super) maintenance: Vec<String>,
    pub(super) space_when_empty: Option<u64>,
    pub(super) abandons: bool,
    pub(super) range_deletes: bool,
    pub(super) inverted_bounds: bool,
    pub(super) tables: Vec<String>,
    pub(super) table_changes: bool,
    pub(super) snapshots: bool,
    pub(super) iterators: Option<Isolation>,
    pub(super) iterator_ends: Ends,
    pub(super) resumable_iterators: bool,
    pub(super) savepoints: Option<SavepointScope>,
    pub(super) large_states: Option<u32>,
    pub(super) clients: usize,
    pub(in crate::engine) settings: Declared,
}

impl Promises {
    /// An engine with this atomicity, which takes any key and value, relies on no write being
    /// atomic, returns the disk's errors, and keeps its word when a commit is retried. Nothing else
    /// is promised.
    pub fn new(atomicity: Atomicity) -> Self {
        Self {
            atomicity,
            atomic_unit: 1,
            limits: Limits::default(),
            safe_creation: false,
            durable_recovery: false,
            io_errors: true,
            commit_retries: true,
            escapes_full_disk: false,
            detects_damage: false,
            aborts: false,
            lazy_commits: false,
            maintenance: Vec::new(),
            space_when_empty: None,
            abandons: false,
            range_deletes: false,
            inverted_bounds: false,
            tables: Vec::new(),
            table_changes: false,
            snapshots: false,
            iterators: None,
            iterator_ends: Ends::Front,
            resumable_iterators: false,
            savepoints: None,
            large_states: None,
            clients: 1,
            settings: Declared::default(),
        }
    }

    /// It relies on an aligned write of this many bytes, such as a sector, never tearing.
    pub fn atomic_write_unit(mut self, bytes: u64) -> Self {
        self.atomic_unit = bytes.max(1);
        self
    }

    /// The lengths of key that it takes. Treefall uses none above 1 MiB.
    pub fn key_lengths(mut self, lengths: RangeInclusive<usize>) -> Self {
        self.limits.key = usable(lengths);
        self
    }

    /// The lengths of value that it takes. Treefall uses none above 1 MiB.
    pub fn value_lengths(mut self, lengths: RangeInclusive<usize>) -> Self {
        self.limits.value = usable(lengths);
        self
    }

    /// A crash during the very first open leaves something that opens, and the engine syncs the
    /// directory entries that it makes. Otherwise it is created with no fault, closed, and flushed.
    pub fn safe_creation(mut self, promised: bool) -> Self {
        self.safe_creation = promised;
        self
    }

    /// What a recovery has shown never rolls back, even if it was read from a cache that a kill or
    /// a failed sync left ahead of the disk. Otherwise it is durable from the next write's commit,
    /// and the cache forgets what a failed sync dropped before the engine reopens.
    pub fn durable_recovery(mut self, promised: bool) -> Self {
        self.durable_recovery = promised;
        self
    }

    /// It withstands failed reads, writes, syncs and removals, and a full disk. Otherwise it meets
    /// only crashes and kills.
    pub fn io_errors(mut self, promised: bool) -> Self {
        self.io_errors = promised;
        self
    }

    /// If it still shows the writes of a failed commit, the next commit that succeeds makes them
    /// durable. Say `false` of an engine whose failed commit ends its transaction, so that the next
    /// is empty. Those writes may then be lost until a commit has changed something.
    pub fn commit_retries(mut self, promised: bool) -> Self {
        self.commit_retries = promised;
        self
    }

    /// It opens on a disk with no free byte. Once it has filled a disk, it can delete every key,
    /// commit, run each maintenance task, and then write again, though the disk gets no larger.
    pub fn escapes_full_disk(mut self, promised: bool) -> Self {
        self.escapes_full_disk = promised;
        self
    }

    /// After a flipped bit or a misdirected write it gives the right answer or an error, or else
    /// recovers to the commit before the newest.
    pub fn detects_damage(mut self, promised: bool) -> Self {
        self.detects_damage = promised;
        self
    }

    /// It implements [`abort`](super::Engine::abort).
    pub fn aborts(mut self, promised: bool) -> Self {
        self.aborts = promised;
        self
    }

    /// It implements [`commit_lazily`](super::Engine::commit_lazily). A crash may undo such commits,
    /// newest first, back to the last durable one.
    pub fn lazy_commits(mut self, promised: bool) -> Self {
        self.lazy_commits = promised;
        self
    }

    /// The tasks that [`maintain`](super::Engine::maintain) takes, such as `"compact"`.
    pub fn maintenance(mut self, tasks: &[&str]) -> Self {
        self.maintenance = tasks.iter().map(|&task| task.to_owned()).collect();
        self
    }

    /// Once it has reopened, deleted every key, committed and run each maintenance task,
    /// [`space`](super::Engine::space) is at most this. That is checked as each run ends.
    pub fn space_when_empty(mut self, at_most: u64) -> Self {
        self.space_when_empty = Some(at_most);
        self
    }

    /// It implements [`abandon_transaction`](super::Engine::abandon_transaction), and carries on
    /// once the panic has been caught.
    pub fn abandons(mut self, promised: bool) -> Self {
        self.abandons = promised;
        self
    }

    /// It implements [`delete_range`](super::Engine::delete_range), which counts as one write.
    pub fn range_deletes(mut self, promised: bool) -> Self {
        self.range_deletes = promised;
        self
    }

    /// A range, a delete of one or an iterator may begin above its end, and then covers no key.
    pub fn inverted_bounds(mut self, promised: bool) -> Self {
        self.inverted_bounds = promised;
        self
    }

    /// It has these tables beside the main one, and [`select_table`](super::Engine::select_table).
    /// A commit covers them all. They always exist, unless it promises `table_changes`.
    pub fn tables(mut self, names: &[&str]) -> Self {
        self.tables = names.iter().map(|&name| name.to_owned()).collect();
        self
    }

    /// Its `tables` do not exist at first. [Creating](super::Engine::create_table),
    /// [clearing](super::Engine::clear_table) and [dropping](super::Engine::drop_table) one are
    /// writes like any other, and it can [list](super::Engine::list_tables) them.
    pub fn table_changes(mut self, promised: bool) -> Self {
        self.table_changes = promised;
        self
    }

    /// It implements [`open_snapshot`](super::Engine::open_snapshot). No later write, commit or
    /// maintenance task changes what a snapshot shows.
    pub fn snapshots(mut self, promised: bool) -> Self {
        self.snapshots = promised;
        self
    }

    /// It implements [`open_iterator`](super::Engine::open_iterator). An iterator is held across
    /// later steps, and used until it ends or fails.
    pub fn iterators(mut self, isolation: Isolation) -> Self {
        self.iterators = Some(isolation);
        self
    }

    /// From which ends its iterators can be used. By default that is only the front.
    pub fn iterator_ends(mut self, ends: Ends) -> Self {
        self.iterator_ends = ends;
        self
    }

    /// An iterator may be used again after an error. It then fails again, ends, or goes on from
    /// where it was, and skips nothing.
    pub fn resumable_iterators(mut self, promised: bool) -> Self {
        self.resumable_iterators = promised;
        self
    }

    /// It can [set](super::Engine::set_savepoint), [restore](super::Engine::restore_savepoint) and
    /// [release](super::Engine::release_savepoint) savepoints.
    pub fn savepoints(mut self, scope: SavepointScope) -> Self {
        self.savepoints = Some(scope);
        self
    }

    /// It takes about this many keys, in one commit and in reasonable time. A few seeds then go as
    /// far as that, or to a million at most. Otherwise none goes far beyond 300.
    pub fn large_states(mut self, keys: u32) -> Self {
        self.large_states = Some(keys);
        self
    }

    /// It takes this many [clients](super::Engine::client) at once, up to 64. Their calls race on real files,
    /// whenever nothing is uncommitted.
    pub fn clients(mut self, count: usize) -> Self {
        self.clients = count.clamp(1, CLIENTS_MAX);
        self
    }

    /// It keeps its promises with any of `values` for the setting `name`. Each seed draws one, for
    /// [`open_with_settings`](super::Engine::open_with_settings). A Plan that names none has the
    /// first. This replaces any earlier setting of that name.
    pub fn setting(mut self, name: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        let choices = values
            .into_iter()
            .map(|it| Choice::printed_as(it.to_string()));
        self.settings.0.insert(name.to_owned(), choices.collect());
        self
    }
}

fn usable(lengths: RangeInclusive<usize>) -> RangeInclusive<usize> {
    let (shortest, longest) = lengths.into_inner();
    let shortest = shortest.min(DATUM_BYTES_MAX);
    shortest..=longest.clamp(shortest, DATUM_BYTES_MAX)
}
