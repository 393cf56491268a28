//! What a radix tree is stored on.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use treefall_core::{Check, Violation};
use treefall_disk::{Injector, Medium, SimDisk};
use treefall_engine::Result;
use treefall_engine::art::{Art, Options};
use treefall_engine::harness::art::ROOT_NAME;
use treefall_engine::harness::{self, Hooks, Threads};
use treefall_engine::store::ObjectId;

use super::Settings;
use crate::volume::{self, copy_of, unsound};

pub(super) const DIRECTORY: &str = "art";
pub(super) const FRAMES_PATH: &str = "art/frames.treefall";

pub(super) struct Backing(volume::Backing);

/// What the medium holds, but for rot.
#[derive(Default)]
pub(super) struct Image {
    /// The root frame of its newest checkpoint.
    pub root: Option<ObjectId>,
    pub objects: BTreeMap<ObjectId, Arc<[u8]>>,
}

impl Backing {
    pub(super) fn new(settings: &Settings, injector: &Injector) -> Self {
        let Settings { medium, file, .. } = *settings;
        Self(volume::Backing::new(medium, injector, FRAMES_PATH, file))
    }

    pub(super) fn medium(&self) -> &dyn Medium {
        self.0.medium()
    }

    pub(super) fn open<L: Threads>(&self, settings: &Settings, hooks: Hooks) -> Result<Art<L>> {
        let options = settings.options();
        match &self.0 {
            volume::Backing::File(disk, ..) => {
                let options = options.file(settings.file.options().vfs(disk.clone()));
                harness::art::open(Path::new(DIRECTORY), &options, hooks)
            }
            volume::Backing::Store(store) => {
                let volume = harness::open_volume(store.clone(), hooks)?;
                Art::open_in(&volume, ROOT_NAME, options)
            }
        }
    }

    pub(super) fn disk(&self) -> Option<&SimDisk> {
        match &self.0 {
            volume::Backing::File(disk, ..) => Some(disk),
            volume::Backing::Store(_) => None,
        }
    }

    /// Looking disturbs nothing.
    pub(super) fn image(&self) -> Result<Image, Violation> {
        let (record, objects) = self.0.intact()?;
        let roots = record.as_deref().map(harness::decode_roots).transpose();
        let roots = roots.map_err(|error| unsound(Check::Durability, &error))?;
        let root = roots.and_then(|roots| harness::root_object(roots.get(ROOT_NAME)?));
        Ok(Image { root, objects })
    }

    /// `invariants`: a copy of the directory passes what `treefall check` does, with this many keys.
    pub(super) fn audit(&self, keys: usize) -> Result<(), Violation> {
        let Some(disk) = self.disk() else {
            return Ok(());
        };
        let report = Art::verify(DIRECTORY, Options::new().file(copy_of(disk)));
        let report = report.map_err(|error| unsound(Check::Invariants, &error))?;
        let what = "the keys that a verification counts";
        Check::Invariants.same(what, keys as u64, report.keys)
    }
}
