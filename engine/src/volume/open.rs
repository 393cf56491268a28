//! Volumes in files.

use std::collections::BTreeMap;
use std::path::Path;

use super::{Root, Volume, reclaim};
use crate::store::{FileOptions, FileReport, FileStore};
use crate::{Error, Result};

/// What [`Volume::verify_file`] found in a sound file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeReport {
    /// The committed roots, by name.
    pub roots: BTreeMap<String, Root>,
    /// The state of the file that holds them.
    pub file: FileReport,
}

impl Volume {
    /// Opens the file at `path`, and recovers it, or creates it if it is missing.
    ///
    /// Nobody else can open the file meanwhile. [`FileStore`] has the errors and the settings.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::with_store(FileStore::new(path))
    }

    /// Opens the file at `path` without ever changing it. Readers share a file with one another,
    /// but not with a writer.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        let options = FileOptions::new().read_only(true);
        Self::with_store(FileStore::with_options(path, options))
    }

    /// Checks all of a file that no writer has open, without changing it.
    ///
    /// Beyond what [`FileStore::verify`] proves, each object that a root reaches is intact and has
    /// one owner, and there is no other object: no space is leaked. It takes about ten bytes of
    /// memory for each object.
    pub fn verify_file(store: &FileStore) -> Result<VolumeReport> {
        // The volume's lock keeps writers out from here on.
        let volume = Self::with_store(store.to_read_only())?;
        let file = store.verify()?;
        let ledger = volume.shared.ledger.read()?;
        let leaked = reclaim::unreachable(volume.store(), &ledger.catalog)?;
        if let Some(first) = leaked.first() {
            return Err(Error::Corrupt(format!(
                "space is leaked: no root reaches object {first}, one of {} such",
                leaked.len()
            )));
        }
        let roots = ledger.catalog.roots.clone();
        Ok(VolumeReport { roots, file })
    }
}
