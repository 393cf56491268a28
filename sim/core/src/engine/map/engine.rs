//! The trait that a user's engine implements.

use std::ops::Bound;

use treefall_disk::SimDisk;

use super::{Promises, Settings};

/// Any error of an engine's. `?` makes one of nearly anything, as `.into()` does of a string.
pub type EngineError = Box<dyn std::error::Error + Send + Sync>;

/// Keys with their values, in ascending order of key.
pub type Entries = Vec<(Vec<u8>, Vec<u8>)>;

/// The entries between two bounds, which an iterator gives one at a time and from either end.
pub type EntryIterator =
    Box<dyn DoubleEndedIterator<Item = Result<(Vec<u8>, Vec<u8>), EngineError>>>;

/// A table as it was at one commit. See [`Promises::snapshots`].
pub trait Snapshot {
    /// As [`Engine::get`].
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError>;

    /// As [`Engine::range`].
    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError>;
}

/// One of several users of an engine's main table, each on a thread of its own. See [`Promises::clients`].
pub trait Client: Send {
    /// Sets each key, or with `None` removes it, and returns once that is durable. The entries are of
    /// different keys, and are as atomic as a commit.
    fn write(&mut self, entries: &[(&[u8], Option<&[u8]>)]) -> Result<(), EngineError>;

    /// As [`Engine::get`].
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError>;
}

/// An ordered map of byte strings that keeps its data on a [`SimDisk`], or as `Engine<Path>` in a real
/// folder.
///
/// Reads see every earlier write, committed or not. Return an error when the disk does, and do not
/// panic. After an error a write may or may not have happened, uncommitted writes may be gone, and
/// the engine may refuse every call until it is reopened.
///
/// On a `SimDisk`, a crash makes each call fail from then on. The engine is then dropped, and nothing
/// that it does or returns counts. For a failure to replay, the same calls must lead to the same I/O:
/// use no clock, no random seed and no background thread, and do not write in the order of a `HashMap`.
///
/// In a real folder the engine runs in a process of its own, which a crash ends. It may use all of those.
pub trait Engine<Place: ?Sized = SimDisk>: Sized + 'static {
    /// What Plans and `--subject` call it.
    const NAME: &'static str;

    /// What it guarantees, and which of the optional methods it has.
    fn promises() -> Promises;

    /// Creates the engine on an empty disk or in an empty folder, or recovers it from what is there.
    ///
    /// Implement either this or [`open_with_settings`](Self::open_with_settings).
    fn open(_place: &Place) -> Result<Self, EngineError> {
        Err("the engine implements neither `open` nor `open_with_settings`".into())
    }

    /// As [`open`](Self::open), for an engine that declares a [`Promises::setting`] or needs a seed.
    fn open_with_settings(place: &Place, _settings: &Settings) -> Result<Self, EngineError> {
        Self::open(place)
    }

    /// Sets a key's value.
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError>;

    /// Removes a key, if it is there.
    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError>;

    /// A key's value.
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError>;

    /// The entries from `from`, inclusive, to `to`, exclusive. `from` is above `to` only under
    /// [`Promises::inverted_bounds`].
    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError>;

    /// Makes all that the engine shows durable, the writes of a commit that has failed included.
    /// See [`Promises::commit_retries`].
    fn commit(&mut self) -> Result<(), EngineError>;

    /// Shuts down cleanly, without a commit. By default it drops the engine.
    fn close(self) -> Result<(), EngineError> {
        Ok(())
    }

    /// Undoes the writes since the last commit of either kind. See [`Promises::aborts`].
    fn abort(&mut self) -> Result<(), EngineError> {
        Err(missing("abort"))
    }

    /// Commits without waiting for the disk. See [`Promises::lazy_commits`].
    fn commit_lazily(&mut self) -> Result<(), EngineError> {
        Err(missing("commit_lazily"))
    }

    /// Runs one of the tasks in [`Promises::maintenance`], which must leave the contents as they
    /// are. It is called only when every write is committed.
    fn maintain(&mut self, _task: &str) -> Result<(), EngineError> {
        Err(missing("maintain"))
    }

    /// Checks the engine's own invariants. It is called after every step.
    fn check_invariants(&mut self) -> Result<(), EngineError> {
        Ok(())
    }

    /// How much space is in use, in any unit. See [`Promises::space_when_empty`].
    fn space(&mut self) -> Result<u64, EngineError> {
        Err(missing("space"))
    }

    /// Removes the keys that [`range`](Self::range) would give. See [`Promises::range_deletes`].
    fn delete_range(&mut self, _from: &[u8], _to: Option<&[u8]>) -> Result<(), EngineError> {
        Err(missing("delete_range"))
    }

    /// Has the calls that follow read and write this table, or with `None` the main one, as they
    /// do after opening. The table exists. See [`Promises::tables`].
    fn select_table(&mut self, _table: Option<&str>) -> Result<(), EngineError> {
        Err(missing("select_table"))
    }

    /// Creates a table that does not exist. See [`Promises::table_changes`].
    fn create_table(&mut self, _table: &str) -> Result<(), EngineError> {
        Err(missing("create_table"))
    }

    /// Removes every key of a table that exists.
    fn clear_table(&mut self, _table: &str) -> Result<(), EngineError> {
        Err(missing("clear_table"))
    }

    /// Removes a table that exists, with its keys.
    fn drop_table(&mut self, _table: &str) -> Result<(), EngineError> {
        Err(missing("drop_table"))
    }

    /// The tables that exist, in any order and without the main one.
    fn list_tables(&mut self) -> Result<Vec<String>, EngineError> {
        Err(missing("list_tables"))
    }

    /// The selected table as it is now. It is called only when every write is committed, and the
    /// result is dropped before the engine is. See [`Promises::snapshots`].
    fn open_snapshot(&mut self) -> Result<Box<dyn Snapshot>, EngineError> {
        Err(missing("open_snapshot"))
    }

    /// An iterator over the selected table. It is called only when every write is committed, and
    /// the result is dropped before the engine is. See [`Promises::iterators`].
    fn open_iterator(
        &mut self,
        _from: Bound<&[u8]>,
        _to: Bound<&[u8]>,
    ) -> Result<EntryIterator, EngineError> {
        Err(missing("open_iterator"))
    }

    /// Remembers the state of every table, under a number that is new. See [`Promises::savepoints`].
    fn set_savepoint(&mut self, _id: u32) -> Result<(), EngineError> {
        Err(missing("set_savepoint"))
    }

    /// Goes back to a savepoint, which stays. This is a write, for the next commit. Later savepoints
    /// are released first.
    fn restore_savepoint(&mut self, _id: u32) -> Result<(), EngineError> {
        Err(missing("restore_savepoint"))
    }

    /// Forgets the newest savepoint, and changes nothing.
    fn release_savepoint(&mut self, _id: u32) -> Result<(), EngineError> {
        Err(missing("release_savepoint"))
    }

    /// A new client. It is called only when every write is committed, and the result is dropped before the
    /// engine is. See [`Promises::clients`].
    fn client(&mut self) -> Result<Box<dyn Client>, EngineError> {
        Err(missing("client"))
    }

    /// Drops the open transaction. It is called while a panic unwinds, as a destructor would be, and
    /// has the effect of [`abort`](Self::abort). See [`Promises::abandons`].
    fn abandon_transaction(&mut self) -> Result<(), EngineError> {
        Err(missing("abandon_transaction"))
    }
}

fn missing(method: &str) -> EngineError {
    format!("the engine's promises call for `{method}`, and it does not implement that").into()
}
