//! Private folders, which are removed with all that is in them.

use std::fs::{self, DirBuilder, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use treefall_disk::Error;

use crate::recorder::own_owner;
pub use crate::state_folder::StateFolder;

/// What the owner needs of a directory, to change what is in it.
pub(crate) const OPEN: u32 = 0o700;
/// Other users can pass through such a directory, and cannot list it.
const PASSABLE: u32 = 0o711;

/// A process id alone may also be that of a run in another container, or be in the name of a user's folder.
static MARK: LazyLock<u32> =
    LazyLock::new(|| RandomState::new().hash_one(std::process::id()) as u32);

/// A private directory, which goes with all that is in it.
pub struct Scratch {
    top: PathBuf,
    path: PathBuf,
}

impl Scratch {
    pub fn new() -> Result<Self, Error> {
        let above = std::env::temp_dir();
        let made = fs::canonicalize(&above).and_then(|above| {
            let mut builder = tempfile::Builder::new();
            builder
                .prefix(&scratch_prefix(std::process::id()))
                .permissions(Permissions::from_mode(OPEN))
                .tempdir_in(above)
        });
        let top = made
            .map_err(|error| Error::io("create a folder in", &above, error))?
            .keep();
        Ok(Self {
            path: top.clone(),
            top,
        })
    }

    /// For commands. Those of root may change to another user, who has to reach the folder. So for root it
    /// is open to whoever knows its path, which has a part that cannot be guessed or listed.
    pub fn for_commands() -> Result<Self, Error> {
        let mut scratch = Self::new()?;
        if own_owner().user == 0 {
            scratch
                .let_through(format!("{:010x}", RandomState::new().hash_one(()) >> 24).as_ref())?;
        }
        Ok(scratch)
    }

    fn let_through(&mut self, secret: &Path) -> Result<(), Error> {
        self.path.push(secret);
        let open = |path| fs::set_permissions(path, Permissions::from_mode(PASSABLE));
        let made = fs::create_dir(&self.path)
            .and_then(|()| open(&self.path))
            .and_then(|()| open(&self.top));
        made.map_err(|error| Error::io("create the folder", &self.path, error))
    }

    /// To be called before this process is copied, so that the copies name their folders alike.
    pub fn mark_those_of_copies() {
        LazyLock::force(&MARK);
    }

    /// Removes the scratch folders that a dead copy of this process has left.
    pub fn remove_those_of(process: u32) {
        let entries = fs::read_dir(std::env::temp_dir())
            .into_iter()
            .flatten()
            .flatten();
        let prefix = scratch_prefix(process);
        for entry in entries.filter(|it| it.file_name().as_bytes().starts_with(prefix.as_bytes())) {
            let _ = remove_all(&entry.path());
        }
    }

    /// Creates a scratch folder at the path that an earlier one had.
    pub fn at(path: &Path) -> Result<Self, Error> {
        let outer = path.parent().filter(|it| !it.exists());
        let top = outer.unwrap_or(path).to_owned();
        let made = DirBuilder::new().mode(OPEN).create(&top);
        made.map_err(|error| Error::io("create the folder", &top, error))?;
        let mut scratch = Self {
            path: top.clone(),
            top,
        };
        outer
            .and(path.file_name())
            .map(|secret| scratch.let_through(secret.as_ref()))
            .transpose()?;
        Ok(scratch)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

fn scratch_prefix(process: u32) -> String {
    format!("treefall-{process}-{:x}-", *MARK)
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = remove_all(&self.top);
    }
}

/// Removes whatever is at `path`, whatever the modes in it, and follows no link.
pub fn remove_all(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path).or_else(|_| {
            fs::set_permissions(path, Permissions::from_mode(OPEN))?;
            fs::read_dir(path)?.try_for_each(|entry| remove_all(&entry?.path()))?;
            fs::remove_dir(path)
        }),
        _ => fs::remove_file(path),
    }
}
