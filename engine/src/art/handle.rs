//! The public handle.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use super::batch::Change;
use super::engine::Engine;
use super::recovery::Directory;
use super::tree::{Stamp, Tree};
use super::{Batch, Options, Range, Report, Stats, Transaction, transaction};
use crate::hooks::Hooks;
use crate::locks::StdLocks;
use crate::threads::Threads;
use crate::{Counters, Error, Result, Volume};

/// An ordered map from byte strings to byte strings. Clones are the same map, for any number of
/// threads.
///
/// Each operation but a [listing](Self::range) takes effect at one instant. One that returns an
/// error has changed nothing that can be read. If a sync failed, or a crash follows at once, a
/// recovery may yet show it, whole; after a failed sync each write is [`Error::Poisoned`].
///
/// Dropping the last clone syncs the log, but cannot report a failure as [`sync`](Self::sync) does.
pub struct Art<L: Threads = StdLocks>(pub(super) Arc<Engine<L>>);

/// What came of [`Art::compare_and_swap`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Swap {
    /// The value was as expected, and was replaced.
    Done,
    /// The value is this instead, and stays so.
    Refused(Option<Vec<u8>>),
}

impl Art {
    /// Opens the tree in `directory`, and recovers it, or creates it with the directory itself.
    ///
    /// Nobody else can open it meanwhile. What a recovery shows is durable.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(directory, Options::new())
    }

    /// As [`open`](Self::open), with these settings.
    pub fn open_with(directory: impl AsRef<Path>, options: Options) -> Result<Self> {
        let salt = RandomState::new().hash_one(());
        Self::open_hooked(directory.as_ref(), &options, Hooks::default(), salt)
    }

    /// Opens the tree in `directory` without ever changing it. Readers share it with one another,
    /// but not with a writer. What the log adds to the last checkpoint stays in memory.
    pub fn open_read_only(directory: impl AsRef<Path>) -> Result<Self> {
        let options = Options::new();
        let file = options.file.clone().read_only(true);
        Self::open_with(directory, options.file(file))
    }

    /// An empty tree that lives in memory alone. Of `options`, only the size of a frame applies.
    pub fn in_memory(options: Options) -> Result<Self> {
        options.check()?;
        Ok(Self(Arc::new(Engine::new(Tree::in_memory(&options)))))
    }

    /// Checks all of a directory that no writer has open, without changing it: the file of frames,
    /// the shape of each node, and each record of the log.
    pub fn verify(directory: impl AsRef<Path>, options: Options) -> Result<Report> {
        Directory::new(directory.as_ref(), &options, 0)?.verify::<StdLocks>()
    }
}

impl<L: Threads> Art<L> {
    /// Opens the tree named `name` in a volume on any store, or starts an empty one.
    ///
    /// It has no log. A [checkpoint](Self::checkpoint) is its durable commit, and what is newer than
    /// the last one is lost when the tree is dropped. One also comes when the budget calls for it.
    /// Of `options`, the size of a frame and the budget apply.
    ///
    /// ```
    /// use treefall_engine::art::{Art, Options};
    /// use treefall_engine::{Volume, store::MemoryStore};
    ///
    /// let volume = Volume::with_store(MemoryStore::new())?;
    /// let paths = Art::open_in(&volume, "paths", Options::new())?;
    /// paths.put("a", "1")?;
    /// paths.checkpoint()?;
    ///
    /// let frozen = Art::open_in(&volume.snapshot()?, "paths", Options::new())?;
    /// paths.delete("a")?;
    /// paths.checkpoint()?;
    /// assert_eq!(frozen.get("a")?, Some(b"1".to_vec()));
    /// # Ok::<(), treefall_engine::Error>(())
    /// ```
    pub fn open_in(volume: &Volume<L>, name: &str, options: Options) -> Result<Self> {
        options.check()?;
        if options.file.read_only && !volume.is_read_only() {
            let cause = "a tree in a volume is read-only only if the volume is: open a snapshot";
            return Err(Error::InvalidInput(cause.to_owned()));
        }
        match Tree::open(volume, name, &options)? {
            (_, Some(Stamp::Through(_))) => Err(Error::WrongType(format!(
                "root {name:?} has a log, so it must be opened by its directory"
            ))),
            (tree, _) => Ok(Self(Arc::new(Engine::new(tree)))),
        }
    }

    pub(crate) fn open_hooked(
        directory: &Path,
        options: &Options,
        hooks: Hooks,
        salt: u64,
    ) -> Result<Self> {
        Ok(Self(Arc::new(
            Directory::new(directory, options, salt)?.open(hooks)?,
        )))
    }

    /// How many keys there are. It may not yet count a write that has still to return.
    pub fn len(&self) -> u64 {
        self.0.tree.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.0
            .trimming(|engine| engine.tree.get(engine.stored_key(key.as_ref())))
    }

    /// The longest key that `key` starts with, which may be `key` itself, and its value.
    pub fn longest_prefix(&self, key: impl AsRef<[u8]>) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let key = key.as_ref();
        let longest = self.0.trimming(|engine| engine.tree.longest_prefix(key))?;
        Ok(longest.map(|(length, value)| (key[..length].to_vec(), value)))
    }

    /// A listing of every key, ascending, which the methods of [`Range`] narrow down.
    ///
    /// It is no snapshot. Under concurrent writes it yields no name twice, and each that was there
    /// throughout. Once it has shown one change of a batch, it shows the later keys' changes too.
    pub fn range(&self) -> Range<L> {
        Range::new(self.clone())
    }

    /// Sets the value of `key`, and returns the one that it had.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.0
            .locking(|engine| engine.write(key.as_ref(), Some(value.as_ref()), |_| true))
    }

    /// Sets the value of `key` unless it has one, in which case it returns that.
    pub fn put_if_absent(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        let value = Some(value.as_ref());
        self.0
            .locking(|engine| engine.write(key.as_ref(), value, |current| current.is_none()))
    }

    /// Removes `key`, and returns the value that it had.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.0
            .locking(|engine| engine.write(key.as_ref(), None, |_| true))
    }

    /// Replaces the value of `key` by `new` if it is `expected`. For either, `None` is no value.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swap> {
        let matches = |current: Option<&[u8]>| current == expected;
        let found = self
            .0
            .locking(|engine| engine.write(key.as_ref(), new, matches))?;
        Ok(match matches(found.as_deref()) {
            true => Swap::Done,
            false => Swap::Refused(found),
        })
    }

    /// Moves the value of `src` to `dst`. Nobody sees both keys with it, or neither.
    ///
    /// It is [`Error::NotFound`] if `src` has no value, and [`Error::DstExists`] if `dst` is another
    /// key that has one, unless `force` is set.
    pub fn rename(&self, src: impl AsRef<[u8]>, dst: impl AsRef<[u8]>, force: bool) -> Result<()> {
        let (src, dst) = (src.as_ref(), dst.as_ref());
        let change = Change::Rename { src, dst, force };
        change.check_limits()?;
        self.0.locking(|engine| engine.write_all(&[change]))
    }

    /// Makes all of a batch's changes, or none. No reader, writer or recovery sees only some.
    pub fn apply(&self, batch: &Batch) -> Result<()> {
        let changes = batch.changes()?;
        self.0.locking(|engine| engine.write_all(&changes))
    }

    /// Runs `body`, which reads and writes as if it had the tree to itself. If it returns `Ok`, its
    /// writes are made as one [batch](Self::apply). After an error or a panic none is made.
    ///
    /// ```
    /// use treefall_engine::art::{Art, Options};
    ///
    /// let files = Art::in_memory(Options::new())?;
    /// files.put("tmp/", "directory")?;
    /// let removed = files.transaction(|txn| {
    ///     let mut inside = txn.range().prefix("tmp/").start_after("tmp/").into_iter();
    ///     let is_empty = inside.next().transpose()?.is_none();
    ///     if is_empty {
    ///         txn.delete("tmp/")?; // Nobody can have put a file there since the listing.
    ///     }
    ///     Ok::<_, treefall_engine::Error>(is_empty)
    /// })?;
    /// assert!(removed && files.is_empty());
    /// # Ok::<(), treefall_engine::Error>(())
    /// ```
    ///
    /// `body` runs once. Other writers wait meanwhile, so it must not wait for one of them. Readers
    /// go on, and see none of its writes until they see all.
    ///
    /// Inside `body`, reading through this handle or a clone shows the tree without the transaction's
    /// writes. Any call that writes or waits for writers is [`Error::Reentrant`]. A call on another
    /// structure is [`Error::Deadlock`] if that one's holder is waiting for this tree.
    ///
    /// What `body` is lent cannot be swapped with what another transaction is lent:
    ///
    /// ```compile_fail
    /// # use treefall_engine::{Error, art::{Art, Options}};
    /// # let (x, y) = (Art::in_memory(Options::new())?, Art::in_memory(Options::new())?);
    /// x.transaction(|a| y.transaction(|b| Ok::<_, Error>(std::mem::swap(a, b))))?;
    /// # Ok::<(), Error>(())
    /// ```
    pub fn transaction<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&mut Transaction<'_, L>) -> Result<T, E>,
    ) -> Result<T, E> {
        transaction::run(self, body)
    }

    /// Makes each write so far durable: by syncing the log, or without one by a checkpoint.
    pub fn sync(&self) -> Result<()> {
        self.0.locking(Engine::sync)
    }

    /// Makes the changed frames durable, and then empties the log, which makes opening quick.
    ///
    /// Writers wait meanwhile, and readers do not.
    pub fn checkpoint(&self) -> Result<()> {
        self.0.locking(Engine::checkpoint)
    }

    /// Repacks each frame, merges small ones into their parents, makes a checkpoint, and has the
    /// store give back its unused space.
    ///
    /// It reads the whole tree, a frame at a time, and then moves the file's contents a part at a time,
    /// while writers go on. They wait for its checkpoints, for one such part if they need more room or
    /// a checkpoint of their own, and while the file is cut short at the end.
    pub fn compact(&self) -> Result<()> {
        self.0.locking(Engine::compact)
    }

    /// Counts what each frame holds. It reads the whole tree, and writers wait meanwhile.
    pub fn stats(&self) -> Result<Stats> {
        self.0.locking(Engine::stats)
    }

    /// The sizes of memory, log and file, and how the cache fares. It does no I/O and takes none of
    /// the tree's locks, so it can be polled.
    ///
    /// Memory is that of the frames, and the store's own cache comes on top. The log includes buffered
    /// writes. A search passes through each frame from the root to its key, and each of those is a hit
    /// or a miss.
    pub fn counters(&self) -> Counters {
        self.0.counters()
    }

    /// Whether opening found the newest writes incomplete or damaged, and left them out. That is
    /// ordinary after a crash, and a sign of damage otherwise.
    pub fn discarded_commit(&self) -> bool {
        self.0.discarded_commit
    }
}

impl<L: Threads> Clone for Art<L> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<L: Threads> fmt::Debug for Art<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Art")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
