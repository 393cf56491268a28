//! The subjects `treap` and `treap-file`: the treaps on a simulated store, and in a file on a
//! simulated disk.
//!
//! A run has two roots and may have a snapshot. An observer between the volume and its store keeps
//! [`accounting`] of every object, and after each step the [`checks`] read each [`tree`] whole from memory
//! and from those accounts.

mod accounting;
mod checks;
mod data;
mod handle;
mod model;
mod ops;
mod racer;
mod session;
mod tree;
mod workload;

use treefall_core::{Adapter, Generator, MediumKind, PlantedBug, Profile, Session};
use treefall_disk::Injector;
use treefall_engine::harness;

use crate::file_sizes::FileSizes;
use crate::planted_bugs::{self, hooks};
use crate::profile::{Media, strict};
use crate::volume::{Backing, Site, Storage};
use accounting::{Accounts, Calls, Decoded, Nodes, Object};
use checks::{LastChange, Transition, Uses};
use data::{Carried, EntryCopy, Key, Payload};
use handle::{Bounds, Change, Ended, Eviction, Handle, Pair};
use model::{Forest, Item, RootContents};
use ops::{Expectation, InnerOp, Order, Root, Rule, Settings, Stop, Structure, TreapOp, Walk};
use session::TreapSession;
use tree::{Node, Tree};
use workload::Workload;

pub(crate) use racer::TreapRacer;

pub(crate) struct Treap(Profile);

impl Treap {
    pub(crate) fn on_store() -> Self {
        let about = "The four treaps, the persistent ones on a simulated object store.";
        let probes = [harness::TREAP_PROBES, harness::VOLUME_PROBES];
        let bugs = [planted_bugs::TREAP];
        Self(strict(("treap", about), Media::Store, &bugs, &probes))
    }

    pub(crate) fn on_file() -> Self {
        let about = "The persistent treaps in a FileStore, on a simulated disk.";
        let bugs = [planted_bugs::TREAP, planted_bugs::FILE_STORE];
        let probes = [
            harness::TREAP_PROBES,
            harness::TIDY_VOLUME_PROBES,
            harness::FILE_STORE_PROBES,
        ];
        Self(strict(("treap-file", about), Media::Disk, &bugs, &probes))
    }
}

impl Adapter for Treap {
    type Settings = Settings;
    type Op = TreapOp;
    type Workload = Workload;

    fn profile(&self) -> &Profile {
        &self.0
    }

    fn draw_swarm(&self, generator: &mut Generator) -> (Settings, Workload) {
        use Structure::*;
        if self.0.medium == MediumKind::Store {
            let structures = [(Map, 24), (Set, 5), (MemoryMap, 2), (MemorySet, 1)];
            return Workload::swarm(generator, &structures);
        }
        let file = FileSizes::swarm(&mut generator.dice);
        let (settings, workload) = Workload::swarm(generator, &[(Map, 7), (Set, 1)]);
        (Settings { file, ..settings }, workload)
    }

    fn start(
        &self,
        settings: Settings,
        plant: Option<PlantedBug>,
        injector: &Injector,
    ) -> Box<dyn Session> {
        let site = match self.0.medium {
            MediumKind::Store => Site::Store,
            _ => Site::Disk,
        };
        let backing = Backing::new(site, injector, "treap", settings.file);
        let storage = Storage::new(backing, hooks(plant));
        Box::new(TreapSession::new(settings, storage))
    }
}
