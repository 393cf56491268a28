//! The system's LevelDB, through its C interface: a write batch with `sync` set.

use std::ffi::{CStr, CString, c_char, c_void};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::path::Path;
use std::ptr::{null, null_mut};

use treefall::{Ends, Entries, EntryIterator, Isolation, Promises, Settings};

use crate::batched::{Batch, Bounds, CLIENTS, LARGE_KEYS, Read, Result, Store};

type Handle = *mut c_void;
type Complaint = *mut *mut c_char;

#[link(name = "leveldb")]
unsafe extern "C" {
    fn leveldb_options_create() -> Handle;
    fn leveldb_options_set_create_if_missing(options: Handle, yes: u8);
    fn leveldb_options_set_write_buffer_size(options: Handle, bytes: usize);
    fn leveldb_readoptions_create() -> Handle;
    fn leveldb_readoptions_set_snapshot(options: Handle, snapshot: Handle);
    fn leveldb_create_snapshot(database: Handle) -> Handle;
    fn leveldb_release_snapshot(database: Handle, snapshot: Handle);
    fn leveldb_writeoptions_create() -> Handle;
    fn leveldb_writeoptions_set_sync(options: Handle, yes: u8);
    fn leveldb_open(options: Handle, path: *const c_char, error: Complaint) -> Handle;
    fn leveldb_close(database: Handle);
    fn leveldb_get(
        database: Handle,
        options: Handle,
        key: *const u8,
        length: usize,
        found: &mut usize,
        error: Complaint,
    ) -> *mut u8;
    fn leveldb_write(database: Handle, options: Handle, batch: Handle, error: Complaint);
    fn leveldb_compact_range(
        database: Handle,
        from: *const u8,
        from_length: usize,
        to: *const u8,
        to_length: usize,
    );
    fn leveldb_writebatch_create() -> Handle;
    fn leveldb_writebatch_put(
        batch: Handle,
        key: *const u8,
        key_length: usize,
        value: *const u8,
        value_length: usize,
    );
    fn leveldb_writebatch_delete(batch: Handle, key: *const u8, length: usize);
    fn leveldb_writebatch_destroy(batch: Handle);
    fn leveldb_create_iterator(database: Handle, options: Handle) -> Handle;
    fn leveldb_iter_seek(iterator: Handle, key: *const u8, length: usize);
    fn leveldb_iter_seek_to_last(iterator: Handle);
    fn leveldb_iter_prev(iterator: Handle);
    fn leveldb_iter_valid(iterator: Handle) -> u8;
    fn leveldb_iter_next(iterator: Handle);
    fn leveldb_iter_key(iterator: Handle, length: &mut usize) -> *const u8;
    fn leveldb_iter_value(iterator: Handle, length: &mut usize) -> *const u8;
    fn leveldb_iter_get_error(iterator: Handle, error: Complaint);
    fn leveldb_iter_destroy(iterator: Handle);
    fn leveldb_free(memory: Handle);
}

/// Options and error texts are small, and are left for the end of the process to free.
pub struct LevelDb {
    database: Handle,
    reading: Handle,
    writing: Handle,
    /// If it has one, it is a view of a database that something else closes.
    snapshot: Option<Handle>,
}

// SAFETY: LevelDB lets threads share a database and its snapshots, and the options are never changed.
unsafe impl Send for LevelDb {}
unsafe impl Sync for LevelDb {}

struct Cursor {
    iterator: Handle,
    bounds: (Bound<Vec<u8>>, Bound<Vec<u8>>),
    has_begun: bool,
}

fn checked<T>(call: impl FnOnce(Complaint) -> T) -> Result<T> {
    let mut error = null_mut();
    let result = call(&raw mut error);
    match error.is_null() {
        true => Ok(result),
        // SAFETY: LevelDB has put a C string there.
        false => Err(unsafe { CStr::from_ptr(error) }.to_string_lossy().into()),
    }
}

/// # Safety
/// `call` must return a pointer to as many bytes as it says.
unsafe fn copied(call: impl FnOnce(&mut usize) -> *const u8) -> Vec<u8> {
    let mut length = 0;
    let start = call(&mut length);
    // SAFETY: the caller vouches for it.
    unsafe { std::slice::from_raw_parts(start, length) }.to_vec()
}

// SAFETY, for each block below: a handle is used only between its creation and its end, and each
// pointer comes with the length of the slice that it is of.
impl Cursor {
    fn key(&self) -> Option<Vec<u8>> {
        let is_valid = unsafe { leveldb_iter_valid(self.iterator) } != 0;
        is_valid.then(|| unsafe { copied(|length| leveldb_iter_key(self.iterator, length)) })
    }

    /// Goes to the first key within the bounds from that end, if there is one.
    fn begin(&self, back: bool) {
        let seek =
            |key: &[u8]| unsafe { leveldb_iter_seek(self.iterator, key.as_ptr(), key.len()) };
        let bound = if back { &self.bounds.1 } else { &self.bounds.0 };
        match bound {
            Included(key) | Excluded(key) => seek(key),
            Unbounded if !back => seek(&[]),
            Unbounded => {}
        }
        match self.key() {
            None if back => unsafe { leveldb_iter_seek_to_last(self.iterator) },
            Some(key) if *bound == Excluded(key.clone()) => self.go_on(back),
            Some(key) if back && *bound != Included(key.clone()) => self.go_on(back),
            _ => {}
        }
    }

    fn go_on(&self, back: bool) {
        match back {
            true => unsafe { leveldb_iter_prev(self.iterator) },
            false => unsafe { leveldb_iter_next(self.iterator) },
        }
    }

    fn step(&mut self, back: bool) -> Option<<Self as Iterator>::Item> {
        match std::mem::replace(&mut self.has_begun, true) {
            false => self.begin(back),
            true => self.key().map(|_| self.go_on(back))?,
        }
        if let Err(error) = checked(|error| unsafe { leveldb_iter_get_error(self.iterator, error) })
        {
            return Some(Err(error));
        }
        let key = self.key().filter(|key| self.bounds.contains(key))?;
        Some(Ok((key, unsafe {
            copied(|length| leveldb_iter_value(self.iterator, length))
        })))
    }
}

impl Iterator for Cursor {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }
}

impl DoubleEndedIterator for Cursor {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        unsafe { leveldb_iter_destroy(self.iterator) };
    }
}

impl Read for LevelDb {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut length = 0;
        unsafe {
            let found = checked(|error| {
                leveldb_get(
                    self.database,
                    self.reading,
                    key.as_ptr(),
                    key.len(),
                    &mut length,
                    error,
                )
            })?;
            let value =
                (!found.is_null()).then(|| std::slice::from_raw_parts(found, length).to_vec());
            leveldb_free(found.cast());
            Ok(value)
        }
    }

    fn range(&self, bounds: Bounds<'_>) -> Result<Entries> {
        self.iterator(bounds)?.collect()
    }
}

impl Store for LevelDb {
    const NAME: &'static str = "leveldb";

    fn promises(base: Promises) -> Promises {
        let readers = base
            .commit_retries(false)
            .snapshots(true)
            .iterators(Isolation::Snapshot)
            .iterator_ends(Ends::Either);
        readers
            .large_states(LARGE_KEYS)
            .clients(CLIENTS)
            .maintenance(&["compact"])
    }

    fn open(folder: &Path, _: &Settings) -> Result<Self> {
        let path = CString::new(folder.as_os_str().as_encoded_bytes())?;
        unsafe {
            let (options, writing) = (leveldb_options_create(), leveldb_writeoptions_create());
            leveldb_options_set_create_if_missing(options, 1);
            leveldb_options_set_write_buffer_size(options, 64 << 10);
            leveldb_writeoptions_set_sync(writing, 1);
            let database = checked(|error| leveldb_open(options, path.as_ptr(), error))?;
            Ok(Self {
                database,
                reading: leveldb_readoptions_create(),
                writing,
                snapshot: None,
            })
        }
    }

    fn apply(&self, writes: Batch) -> Result<()> {
        unsafe {
            let batch = leveldb_writebatch_create();
            for (key, value) in &writes {
                match value {
                    Some(value) => leveldb_writebatch_put(
                        batch,
                        key.as_ptr(),
                        key.len(),
                        value.as_ptr(),
                        value.len(),
                    ),
                    None => leveldb_writebatch_delete(batch, key.as_ptr(), key.len()),
                }
            }
            let written = checked(|error| leveldb_write(self.database, self.writing, batch, error));
            leveldb_writebatch_destroy(batch);
            written
        }
    }

    fn snapshot(&self) -> Result<Box<dyn Read>> {
        unsafe {
            let (reading, snapshot) = (
                leveldb_readoptions_create(),
                leveldb_create_snapshot(self.database),
            );
            leveldb_readoptions_set_snapshot(reading, snapshot);
            Ok(Box::new(Self {
                reading,
                snapshot: Some(snapshot),
                ..*self
            }))
        }
    }

    fn iterator(&self, (from, to): Bounds<'_>) -> Result<EntryIterator> {
        Ok(Box::new(Cursor {
            iterator: unsafe { leveldb_create_iterator(self.database, self.reading) },
            bounds: (from.map(Vec::from), to.map(Vec::from)),
            has_begun: false,
        }))
    }

    fn maintain(&self, _: &str) -> Result<()> {
        unsafe { leveldb_compact_range(self.database, null(), 0, null(), 0) };
        Ok(())
    }
}

impl Drop for LevelDb {
    fn drop(&mut self) {
        match self.snapshot {
            Some(snapshot) => unsafe { leveldb_release_snapshot(self.database, snapshot) },
            None => unsafe { leveldb_close(self.database) },
        }
    }
}
