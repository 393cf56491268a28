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

use treefall_core::{
    Action, Actor, Adapter, Generator, Io, MapOp, MediumKind, PlantedBug, Profile,
};
use treefall_disk::Injector;
use treefall_engine::harness;

use crate::file_sizes::FileSizes;
use crate::planted_bugs;
use crate::profile::{Media, strict};
use crate::volume::{Backing, Site};
use accounting::{Accounts, Calls, Decoded, Nodes, Object, SharedAccounts};
use checks::{Claims, LastChange, Transition, Uses};
use data::{Carried, EntryCopy, Key, Payload};
use handle::{Bounds, Change, Ended, Eviction, Handle, Pair};
use model::{Forest, Item, RootContents};
use ops::{InnerOp, Order, Root, Rule, Settings, Stop, Structure, TreapOp, Walk};
use session::TreapSession;
use tree::{Node, Tree};
use workload::Workload;

pub(crate) use racer::TreapRacer;

pub(crate) struct Treap(Profile);

impl Treap {
    pub(crate) fn on_store() -> Self {
        let about = "The four treaps, the persistent ones on a simulated object store.";
        let probes = [harness::TREAP_PROBES, harness::VOLUME_PROBES];
        Self(strict(
            ("treap", about),
            Media::Store,
            &[planted_bugs::TREAP],
            &probes,
        ))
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
    type Session = TreapSession;

    fn profile(&self) -> &Profile {
        &self.0
    }

    fn draw_swarm(&self, generator: &mut Generator) -> (Settings, Workload) {
        use Structure::*;
        if self.0.medium == MediumKind::Store {
            return Workload::swarm(
                generator,
                &[(Map, 24), (Set, 5), (MemoryMap, 2), (MemorySet, 1)],
            );
        }
        let file = FileSizes::swarm(&mut generator.dice);
        let (settings, workload) = Workload::swarm(generator, &[(Map, 7), (Set, 1)]);
        (Settings { file, ..settings }, workload)
    }

    fn draw_action(
        &self,
        workload: &mut Workload,
        actor: Actor,
        generator: &mut Generator,
    ) -> Action<TreapOp> {
        workload.next(actor, generator)
    }

    fn io_of(op: &TreapOp) -> Io {
        use TreapOp::*;
        match op {
            Persist {} | Transaction { .. } | Compact {} | Reclaim {} => Io::Commits,
            Evict { .. } | EvictAll {} | EvictOlderThan { .. } | EvictOldest { .. } => Io::None,
            Budget { .. } | Tick { .. } | Select { .. } | Snapshot {} | DropSnapshot {} => Io::None,
            TrashBlob { .. } | TryTraits {} | Expect { .. } => Io::None,
            TryCopy { .. } => Io::None,
            _ => Io::Reads,
        }
    }

    fn plainer(&self, action: &Action<TreapOp>) -> Vec<Action<TreapOp>> {
        use TreapOp::*;
        let Action::Own(op) = action.clone() else {
            return Vec::new();
        };
        match op {
            Insert { key, value, .. } | Update { key, value } => {
                vec![MapOp::Put { key, value }.into()]
            }
            Search { key, .. } | Contains { key } => vec![MapOp::get(key).into()],
            Scan { from, to, .. } => vec![MapOp::range(from, to).into()],
            Persist {} | Transaction { .. } => vec![MapOp::Commit {}.into()],
            Evict { .. } | EvictOlderThan { .. } | EvictOldest { .. } | Budget { .. } => {
                vec![Action::Own(EvictAll {})]
            }
            _ => Vec::new(),
        }
    }

    fn start(
        &self,
        settings: &Settings,
        plant: Option<PlantedBug>,
        injector: &Injector,
    ) -> TreapSession {
        let site = match self.0.medium {
            MediumKind::Store => Site::Store,
            _ => Site::Disk,
        };
        let backing = Backing::new(site, injector, "treap", settings.file);
        TreapSession::new(
            settings.clone(),
            backing,
            plant.and_then(planted_bugs::in_engine),
        )
    }
}
