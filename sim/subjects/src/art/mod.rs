//! The subject `art`: the adaptive radix tree, with its log on a simulated disk, or without one on
//! a simulated store.
//!
//! After each step a [`survey`] reads every frame, from memory or else from the medium as it would
//! be without rot, and the [`checks`] judge that by rules of their own.

mod backing;
mod checks;
mod copy;
mod model;
mod ops;
mod racer;
mod session;
mod survey;
mod workload;

use treefall_core::{Action, Adapter, Generator, MapOp, PlantedBug, Profile, Session, Step};
use treefall_disk::Injector;
use treefall_engine::art::KEY_BYTES_MAX;
use treefall_engine::harness;

use crate::planted_bugs::{self, hooks};
use crate::profile::{Media, strict};
use backing::{Backing, Image};
use copy::Experiment;
use model::{Contents, Name, OpenListing, Refusal};
use ops::{ArtOp, Call, Change, Durability, Listing, Rename, Settings};
use session::ArtSession;
use survey::{Checkpoint, Frame, Node, Survey};
use workload::Workload;

pub(crate) use racer::ArtRacer;

pub(crate) struct RadixTree(Profile);

impl RadixTree {
    pub(crate) fn new() -> Self {
        let about = "The adaptive radix tree, on a simulated disk or a simulated object store.";
        let (bugs, probes) = ([planted_bugs::ART], [harness::art::PROBES]);
        let mut profile = strict(("art", about), Media::Both, &bugs, &probes);
        profile.limits.key = 0..=KEY_BYTES_MAX;
        Self(profile)
    }
}

impl Adapter for RadixTree {
    type Settings = Settings;
    type Op = ArtOp;
    type Workload = Workload;

    fn profile(&self) -> &Profile {
        &self.0
    }

    fn admit(&self, step: &Step<ArtOp>) -> Result<(), String> {
        let written = match &step.action {
            Action::Own(op) => op.keys_written(),
            Action::Map(MapOp::Put { key, .. } | MapOp::Delete { key }) => vec![key],
            _ => Vec::new(),
        };
        (written.iter()).try_for_each(|key| self.0.limits.admit_key(key))
    }

    fn draw_swarm(&self, generator: &mut Generator) -> (Settings, Workload) {
        Workload::swarm(generator)
    }

    fn start(
        &self,
        settings: Settings,
        plant: Option<PlantedBug>,
        injector: &Injector,
    ) -> Box<dyn Session> {
        Box::new(ArtSession::new(settings, hooks(plant), injector))
    }
}
