//! The folder that a run's results go to, and what the run may replace there.
//!
//! A list in the folder has the fingerprint of each file and each kept state that Treefall has made.
//! One is replaced only if it still matches, and is no input. A run locks the list until it ends, and
//! a second run at the same time takes a subfolder.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use treefall_disk::Error;
use treefall_disk::digest::Digest;

use crate::engine::plan::file;
use crate::versioned;

const LIST_FILE: &str = ".treefall-made.json";
const VERSION: u32 = 1;
/// Each lock on an input takes a file descriptor.
const INPUT_LOCKS_MAX: usize = 128;

#[derive(Serialize, Deserialize)]
struct List {
    version: u32,
    /// By its path within the folder.
    made: BTreeMap<String, Made>,
}

#[derive(Serialize, Deserialize)]
struct Made {
    contents: Digest,
    /// When it was created, which tells it from a copy. Not every file system keeps that.
    created: Option<u64>,
    /// The thread that made it. Tests that share a folder leave each other's results alone.
    maker: Option<String>,
}

impl Made {
    /// `None` for a link, and for anything else that Treefall would not have made.
    fn of(path: &Path) -> Option<Self> {
        let (metadata, mut contents) = (fs::symlink_metadata(path).ok()?, Digest::default());
        match metadata.is_file() {
            true => contents.bytes(&fs::read(path).ok()?),
            false => contents.bytes(&kept::digest(path).filter(|_| metadata.is_dir())?),
        }
        let created = metadata.created().ok();
        let created = created.and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        Some(Self {
            contents,
            created: created.map(|it| it.as_nanos() as u64),
            maker: std::thread::current().name().map(str::to_owned),
        })
    }
}

/// Unlocks when dropped. Closing would not do, since a forked process may still have the file open.
struct Lock(File);

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl Lock {
    /// `None` if another process holds the lock. Where there are no locks this always succeeds.
    fn exclusive(file: File) -> Option<Self> {
        let is_held = matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        (!is_held).then(|| Self(file))
    }
}

/// What a run reads. While this lives, neither that run nor another replaces any of it.
#[derive(Default)]
pub struct Inputs {
    paths: Vec<PathBuf>,
    _locks: Vec<Lock>,
}

impl Inputs {
    pub fn new(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let paths = Vec::from_iter(paths.into_iter().flat_map(fs::canonicalize));
        let is_among_results = |path: &&Path| {
            (path.ancestors().skip(1)).any(|folder| folder.join(LIST_FILE).is_file())
        };
        let results = paths.iter().flat_map(|path| path.ancestors());
        let files = (results.filter(is_among_results)).filter(|it| it.is_dir() || it.is_file());
        let locked = (files.flat_map(File::open)).filter(|file| file.try_lock_shared().is_ok());
        let _locks = locked.map(Lock).take(INPUT_LOCKS_MAX).collect();
        Self { paths, _locks }
    }

    pub fn has(&self, path: &Path) -> bool {
        fs::canonicalize(path).is_ok_and(|path| self.paths.contains(&path))
    }
}

pub struct OutputFolder {
    path: PathBuf,
    /// The list's file, once the folder has been claimed.
    lock: Option<Lock>,
    made: BTreeMap<String, Made>,
    inputs: Inputs,
}

impl OutputFolder {
    /// Until it is claimed it keeps no list, and so replaces only what it has made itself.
    pub fn new(path: PathBuf, inputs: Inputs) -> Self {
        Self {
            path,
            lock: None,
            made: BTreeMap::new(),
            inputs,
        }
    }

    /// Creates the folder, and keeps other runs out of it. If one is there, this moves to a subfolder.
    pub fn claim(&mut self) -> Result<(), Error> {
        let (asked, mut subfolders) = (self.path.clone(), 2u32..);
        while self.lock.is_none() {
            fs::create_dir_all(&self.path)
                .map_err(|error| Error::io("create the folder", &self.path, error))?;
            let path = self.path.join(LIST_FILE);
            if path.is_symlink() {
                return Err(Error::new("this is a link, and not Treefall's list").in_file(&path));
            }
            let mut options = File::options();
            let opened = options.read(true).write(true).create(true).open(&path);
            let file = opened.map_err(|error| Error::io("write", &path, error))?;
            let Some(mut lock) = Lock::exclusive(file) else {
                self.path = asked.join(format!("run-{}", subfolders.next().unwrap_or_default()));
                continue;
            };
            let mut json = Vec::new();
            (lock.0.read_to_end(&mut json)).map_err(|error| Error::io("read", &path, error))?;
            // A list that is new or torn vouches for nothing.
            if serde_json::from_slice::<serde::de::IgnoredAny>(&json).is_ok() {
                let list = versioned::from_json::<List>(&json, "a list of results", VERSION);
                self.made = list.map_err(|error| error.in_file(&path))?.made;
            }
            self.made.retain(|name, _| exists(&self.path.join(name)));
            self.lock = Some(lock);
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The first of `STEM.toml`, `STEM-2.toml` and so on in `folder` that is free for a Plan and its
    /// evidence, and that is not `is_taken`.
    pub fn plan_path(
        &self,
        folder: &Path,
        stem: &str,
        is_taken: impl Fn(&Path) -> bool,
    ) -> PathBuf {
        file::free_path(folder, (stem, "toml"), |path| {
            !is_taken(path) && self.is_free(path) && self.is_free(&file::evidence_of(path))
        })
    }

    /// The key in the list for `path`, which begins with the folder's own.
    fn name(&self, path: &Path) -> String {
        let name = path.strip_prefix(&self.path).unwrap_or(path);
        name.to_string_lossy().into_owned()
    }

    /// Whether there is nothing at `path`, or only what this run may replace.
    pub fn is_free(&self, path: &Path) -> bool {
        let Some(made) = self.made.get(&self.name(path)) else {
            return !exists(path);
        };
        let is_untouched = |it: Made| {
            (it.contents, it.created, &it.maker) == (made.contents, made.created, &made.maker)
        };
        // To open a pipe, for its lock, would wait for a writer.
        let is_plain = path.is_file() || path.is_dir();
        !exists(path)
            || is_plain && !self.is_input(path) && Made::of(path).is_some_and(is_untouched)
    }

    /// Takes the report at `path` for its own, if it is as the list has it, or else if the list lacks it
    /// and its text `is_report`. Scripts look for a report by its name, and would be misled by a stale
    /// one in a folder that is a copy, or that has no list.
    pub fn adopt(&mut self, path: &Path, is_report: fn(&str) -> bool) {
        let name = self.name(path);
        let is_ours = |found: &Made| match self.made.get(&name) {
            Some(made) => made.contents == found.contents,
            None => fs::read_to_string(path).is_ok_and(|text| is_report(&text)),
        };
        let found = path
            .is_file()
            .then(|| Made::of(path))
            .flatten()
            .filter(is_ours);
        self.made.extend(found.map(|found| (name, found)));
    }

    fn is_input(&self, path: &Path) -> bool {
        let (Ok(path), Ok(folder)) = (fs::canonicalize(path), fs::canonicalize(&self.path)) else {
            return true;
        };
        // A folder that is copied, with the output folder in it, is copied without the results.
        let holds_it = |input: &Path| path.starts_with(input) && !is_below(&folder, input);
        (self.inputs.paths.iter()).any(|input| input.starts_with(&path) || holds_it(input))
            || File::open(&path).is_ok_and(|file| Lock::exclusive(file).is_none())
    }

    /// What earlier runs have made, and this one may replace.
    #[cfg(recorder)]
    pub(crate) fn earlier_results(&self) -> Vec<PathBuf> {
        let paths = self.made.keys().map(|name| self.path.join(name));
        paths.filter(|path| self.is_free(path)).collect()
    }

    /// Removes what Treefall has made at `path`, which has been found free.
    pub fn remove(&mut self, path: &Path) -> Result<(), Error> {
        if self.made.remove(&self.name(path)).is_some() {
            kept::remove_all(path).map_err(|error| Error::io("remove", path, error))?;
        }
        Ok(())
    }

    /// Writes a file at `path`, which has been found free.
    pub fn write(&mut self, path: &Path, text: &str) -> Result<(), Error> {
        let unwritten = |error| Error::io("write", path, error);
        self.make(
            path,
            |it| File::create_new(it),
            |mut file| file.write_all(text.as_bytes()).map_err(unwritten),
        )
    }

    /// Makes a folder at `path`, which has been found free, and has `fill` write in it.
    pub(crate) fn write_folder<T>(
        &mut self,
        path: &Path,
        fill: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.make(path, |it| fs::create_dir(it), |()| fill())
    }

    /// `create` must fail if something else has taken the name meanwhile.
    fn make<C, T>(
        &mut self,
        path: &Path,
        create: fn(&Path) -> io::Result<C>,
        fill: impl FnOnce(C) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.remove(path)?;
        let parent = path.parent().map_or(Ok(()), fs::create_dir_all);
        let created = parent.and_then(|()| create(path));
        let filled = fill(created.map_err(|error| Error::io("write", path, error))?);
        let filled = filled.inspect_err(|_| _ = kept::remove_all(path))?;
        let name = self.name(path);
        self.made.extend(Made::of(path).map(|made| (name, made)));
        self.write_list().map(|()| filled)
    }

    fn write_list(&mut self) -> Result<(), Error> {
        let Some(Lock(file)) = &mut self.lock else {
            return Ok(());
        };
        let list = serde_json::json!({ "version": VERSION, "made": self.made });
        let json = format!("{list:#}\n");
        // It is written over, so that a full disk leaves the room that it has.
        let written = file.rewind().and_then(|()| file.write_all(json.as_bytes()));
        (written.and_then(|()| file.set_len(json.len() as u64)))
            .map_err(|error| Error::io("write", &self.path.join(LIST_FILE), error))
    }
}

/// A link that leads nowhere exists too.
fn exists(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok()
}

fn is_below(path: &Path, folder: &Path) -> bool {
    path != folder && path.starts_with(folder)
}

#[cfg(recorder)]
mod kept {
    use treefall_record::recorder::{Ownership, read_tree};
    pub(super) use treefall_record::scratch::remove_all;

    pub(super) fn digest(folder: &std::path::Path) -> Option<[u8; 16]> {
        Some(
            read_tree(folder, Ownership::Ours)
                .ok()?
                .digest()
                .to_le_bytes(),
        )
    }
}

/// Without the recorder, Treefall keeps no folders.
#[cfg(not(recorder))]
mod kept {
    use std::path::Path;

    pub(super) fn digest(_: &Path) -> Option<[u8; 16]> {
        None
    }

    pub(super) fn remove_all(path: &Path) -> std::io::Result<()> {
        match super::exists(path) {
            true => std::fs::remove_file(path),
            false => Ok(()),
        }
    }
}
