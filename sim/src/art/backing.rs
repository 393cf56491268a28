//! What a radix tree is stored on.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use treefall_engine::Result;
use treefall_engine::art::{Art, Options};
use treefall_engine::harness::art::{FRAMES_FILE, ROOT_NAME};
use treefall_engine::harness::{self, Hooks, Threads};
use treefall_engine::store::ObjectId;

use super::ops::{self, Settings};
use crate::disk::SimDisk;
use crate::fault::{Injector, Medium};
use crate::judge::{Check, Violation};
use crate::store::SimStore;
use crate::volume::{copy_of, intact_file, unsound};

const DIRECTORY: &str = "art";

pub(super) enum Backing {
    Disk(SimDisk),
    Store(SimStore),
}

/// What the medium holds, but for rot.
#[derive(Default)]
pub(super) struct Image {
    /// The root frame of its newest checkpoint.
    pub root: Option<ObjectId>,
    pub objects: BTreeMap<ObjectId, Arc<[u8]>>,
}

impl Backing {
    pub(super) fn new(medium: ops::Medium, injector: &Injector) -> Self {
        match medium {
            ops::Medium::Disk => Self::Disk(SimDisk::with_injector(injector.clone(), 1)),
            ops::Medium::Store => Self::Store(SimStore::with_injector(injector.clone())),
        }
    }

    pub(super) fn medium(&self) -> &dyn Medium {
        match self {
            Self::Disk(disk) => disk,
            Self::Store(store) => store,
        }
    }

    pub(super) fn open<L: Threads>(&self, settings: &Settings, hooks: Hooks) -> Result<Art<L>> {
        let options = settings.options();
        match self {
            Self::Disk(disk) => {
                let options = options.file(settings.file.options().vfs(disk.clone()));
                harness::art::open(Path::new(DIRECTORY), &options, hooks)
            }
            Self::Store(store) => Art::open_in(
                &harness::open_volume(store.clone(), hooks)?,
                ROOT_NAME,
                options,
            ),
        }
    }

    /// Looking disturbs nothing.
    pub(super) fn image(&self) -> Result<Image, Violation> {
        let read = || {
            let (record, objects) = match self {
                Self::Disk(disk) => intact_file(disk, &Path::new(DIRECTORY).join(FRAMES_FILE))?,
                Self::Store(store) => store.intact(),
            };
            let roots = record
                .map(|record| harness::decode_roots(&record))
                .transpose()?;
            let root = roots.and_then(|roots| roots.get(ROOT_NAME)?.object());
            Ok(Image { root, objects })
        };
        read().map_err(|error| unsound(Check::Durability, &error))
    }

    /// `invariants`: a copy of the directory passes what `treefall check` does, with this many keys.
    pub(super) fn audit(&self, keys: usize) -> Result<(), Violation> {
        let Self::Disk(disk) = self else {
            return Ok(());
        };
        let report = Art::verify(DIRECTORY, Options::new().file(copy_of(disk)));
        let report = report.map_err(|error| unsound(Check::Invariants, &error))?;
        Check::Invariants.same(
            "the keys that a verification counts",
            keys as u64,
            report.keys,
        )
    }
}
