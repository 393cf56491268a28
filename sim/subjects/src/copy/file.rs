//! Experiments on a copy of a store file.

use serde::{Deserialize, Serialize};
use strum::VariantArray;
use treefall_disk::SimDisk;
use treefall_engine::Result;
use treefall_engine::store::{FileOptions, FileStore, ObjectId, ObjectStore};

use super::{Checked, damage, edited, failed_writes, removals, room, service};
use crate::file_sizes::FileSizes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum FileExperiment {
    DamagedHeaders,
    DamagedCommits,
    Truncation,
    ForgedManifest,
    Misuse,
    Staging,
    Checkpoints,
    Cache,
    FullDisk,
    FailedWrites,
    DamagedLength,
    Reserve,
    Length,
}

impl FileExperiment {
    /// Those that seeds draw. The others do the same in any run, so a saved Plan is enough for each.
    pub(crate) fn drawn() -> Vec<Self> {
        let is_drawn = |it: &Self| !matches!(it, Self::Reserve | Self::Length);
        Self::VARIANTS.iter().copied().filter(is_drawn).collect()
    }

    pub(crate) fn run(self, disk: &SimDisk, path: &'static str, sizes: FileSizes) -> Checked {
        let disk = disk.fork();
        let file = StoreFile { disk, path, sizes };
        let store = file.open()?;
        match self {
            Self::DamagedHeaders => damage::headers(&file, &store),
            Self::DamagedCommits => damage::commits(&file, &store),
            Self::Truncation => damage::truncation(&file, &store),
            Self::ForgedManifest => damage::manifest(&file, &store),
            Self::DamagedLength => damage::frame_length(&file, &store),
            Self::Reserve => room::reserve(),
            Self::Length => room::length(),
            Self::Cache => service::cache(&file, &store),
            Self::Misuse => service::misuse(&file, &store),
            Self::Staging => service::staging(&file, &store),
            Self::Checkpoints => service::checkpoints(&file, &store),
            Self::FullDisk => {
                service::full_disk(&file, &store).and_then(|()| removals::each_is_taken(&file))
            }
            Self::FailedWrites => failed_writes::failed_writes(&file, &store),
        }
    }
}

pub(super) struct StoreFile {
    pub disk: SimDisk,
    pub path: &'static str,
    pub sizes: FileSizes,
}

impl StoreFile {
    pub(super) fn options(&self) -> FileOptions {
        self.sizes.options().vfs(self.disk.clone())
    }

    pub(super) fn store(&self) -> FileStore {
        FileStore::with_options(self.path, self.options())
    }

    pub(super) fn open(&self) -> Result<FileStore> {
        let store = self.store();
        store.open().map(|_| store)
    }

    pub(super) fn bytes(&self) -> Checked<Vec<u8>> {
        Ok(self.disk.read(self.path)?)
    }

    pub(super) fn length(&self) -> Checked<u64> {
        Ok(self.disk.metadata(self.path)?.len())
    }

    pub(super) fn edited(&self, edit: impl FnOnce(&mut Vec<u8>)) -> Checked<Self> {
        let disk = edited(&self.disk, self.path, edit)?;
        Ok(Self { disk, ..*self })
    }
}

pub(crate) fn write(store: &dyn ObjectStore, object: &[u8]) -> Result<ObjectId> {
    let id = store.allocate()?;
    store.write(id, object).map(|()| id)
}

pub(crate) fn read(store: &dyn ObjectStore, id: ObjectId) -> Result<Vec<u8>> {
    let mut object = Vec::new();
    store.read(id, &mut object).map(|()| object)
}

/// Commits one new object.
pub(super) fn commit(store: &FileStore, object: &[u8], record: &[u8]) -> Result<ObjectId> {
    let id = write(store, object)?;
    store.publish(record, &[]).map(|()| id)
}

pub(crate) fn ids(store: &dyn ObjectStore) -> Result<Vec<ObjectId>> {
    let mut ids = store.list()?;
    ids.sort_unstable();
    Ok(ids)
}
