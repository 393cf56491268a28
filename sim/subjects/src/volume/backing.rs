//! What a volume is stored on.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use treefall_core::{Check, Halt, Reply, Tally, Violation};
use treefall_disk::fault::Effect;
use treefall_disk::{Injector, Medium, SimDisk};
use treefall_engine::harness::{self, Hooks};
use treefall_engine::store::{FileOptions, FileStore, ObjectStore};
use treefall_engine::{Error, Volume};

use crate::copy::FileExperiment;
use crate::copy::file::read;
use crate::file_sizes::FileSizes;
use crate::store::{Intact, SimStore};

/// A Plan's `medium`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Site {
    Disk,
    Store,
}

/// Clones share the medium.
#[derive(Clone)]
pub(crate) enum Backing {
    Store(SimStore),
    /// With the file's path.
    File(SimDisk, &'static str, FileSizes),
}

impl Backing {
    /// `path` and `sizes` are those of the file, if it is on a disk.
    pub(crate) fn new(
        site: Site,
        injector: &Injector,
        path: &'static str,
        sizes: FileSizes,
    ) -> Self {
        match site {
            Site::Disk => Self::File(SimDisk::with_injector(injector.clone(), 1), path, sizes),
            Site::Store => Self::Store(SimStore::with_injector(injector.clone())),
        }
    }

    pub(crate) fn medium(&self) -> &dyn Medium {
        match self {
            Self::Store(store) => store,
            Self::File(disk, ..) => disk,
        }
    }

    /// How many syncs have failed, if it is a file.
    pub(crate) fn failed_syncs(&self) -> Option<u64> {
        match self {
            Self::Store(_) => None,
            Self::File(disk, ..) => Some(disk.effects()[Effect::SyncError]),
        }
    }

    /// A store for a volume to open.
    pub(crate) fn store(&self, hooks: &Hooks) -> Arc<dyn ObjectStore> {
        match self {
            Self::Store(store) => Arc::new(store.clone()),
            Self::File(disk, path, sizes) => {
                let store = FileStore::with_options(path, sizes.options().vfs(disk.clone()));
                Arc::new(harness::hook_file_store(store, hooks.clone()))
            }
        }
    }

    /// What the store holds, but for rot. Looking disturbs nothing.
    pub(crate) fn intact(&self) -> Result<Intact, Violation> {
        match self {
            Self::Store(store) => Ok(store.intact()),
            Self::File(disk, path, _) => {
                intact_file(disk, path.as_ref()).map_err(|it| unsound(Check::Durability, &it))
            }
        }
    }

    pub(crate) fn try_copy(&self, experiment: FileExperiment) -> Result<Reply, Halt> {
        let Self::File(disk, path, sizes) = self else {
            return Ok(Reply::Skipped);
        };
        experiment.run(disk, path, *sizes)?;
        Ok(Reply::Done)
    }

    /// `errors`: an opening that has succeeded met no failed sync, of which there were `before`.
    pub(crate) fn audit_opening(&self, before: Option<u64>) -> Result<(), Violation> {
        let failed = self.failed_syncs().unwrap_or(0) - before.unwrap_or(0);
        Check::Errors.same("the failed syncs of an opening that succeeded", 0, failed)
    }

    /// `space`: each byte of a file is free or in one use, and each object in it is reachable.
    pub(crate) fn audit(&self, tally: &mut Tally) -> Result<(), Violation> {
        let Self::File(disk, path, _) = self else {
            return Ok(());
        };
        let verified = Volume::verify_file(&FileStore::with_options(path, copy_of(disk))).map(drop);
        let verdict = verified.map_err(|error| unsound(Check::Space, &error));
        tally.ran(Check::Space, verdict)
    }

    /// `space`, for a file that has just been compacted with no snapshot open.
    pub(crate) fn audit_compacted(&self, volume: &Volume) -> Result<(), Violation> {
        let (Self::File(.., sizes), Some(usage)) = (self, volume.usage()) else {
            return Ok(());
        };
        let allowed = sizes.compacted_bytes_max(usage.objects, usage.live_bytes);
        if usage.total_bytes <= allowed {
            return Ok(());
        }
        let message =
            format!("expected a compacted file of {allowed} bytes at most; found {usage:?}");
        Err(Check::Space.fails("not compacted", message))
    }
}

/// For reading the disk as it stands, less any damage.
pub(crate) fn copy_of(disk: &SimDisk) -> FileOptions {
    FileOptions::new().vfs(disk.fork()).read_only(true)
}

/// What a store file holds, but for rot.
fn intact_file(disk: &SimDisk, path: &Path) -> Result<Intact, Error> {
    let store = FileStore::with_options(path, copy_of(disk));
    let record = store.open()?.record.map(Arc::from);
    let object = |id| read(&store, id).map(|bytes| (id, bytes.into()));
    let objects = store.list()?.into_iter().map(object);
    Ok((record, objects.collect::<Result<_, _>>()?))
}

pub(crate) fn unsound(check: Check, error: &Error) -> Violation {
    let text = error.to_string();
    let message = format!("expected the medium, less any rot, to be sound; found: {text}");
    check.fails_like(&text, message)
}
