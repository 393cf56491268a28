//! The subject `xtree`: the spatial index, in a file on a simulated disk or on a simulated store.
//!
//! A run has two durable indexes, one in memory, and perhaps a snapshot. Each entry's payload is a
//! key and a value, so the shared operations work: `put` gives a key a box that follows from it.
//! After each step a [`survey`] reads every node, from memory or else from the accounts, and the
//! [`checks`] judge that by rules of their own.

mod checks;
mod copy;
mod handle;
mod model;
mod ops;
mod session;
mod survey;
mod workload;

use treefall_core::{Action, Adapter, Generator, MapOp, PlantedBug, Profile, Session, Step};
use treefall_disk::Injector;
use treefall_engine::harness;

use crate::planted_bugs::{self, hooks};
use crate::profile::{Media, strict};
use copy::Experiment;
use handle::{Answer, Handle, Payload};
use model::{IndexContents, Indexes, Item, Region, Span};
use ops::{Expectation, Index, InnerOp, Misshape, Relation, Scale, Settings, XTreeOp};
use session::XTreeSession;
use survey::{Node, Nodes, Survey};
use workload::Workload;

/// A key and a value of this length are together within what the engine takes as a payload.
const DATUM_BYTES_MAX: usize = 128 << 10;

pub(crate) struct SpatialIndex(Profile);

impl SpatialIndex {
    pub(crate) fn new() -> Self {
        let about = "The X-tree, in memory and on a simulated disk or a simulated object store.";
        let probes = [
            harness::xtree::PROBES,
            harness::VOLUME_PROBES,
            harness::FILE_STORE_PROBES,
        ];
        let bugs = [planted_bugs::XTREE];
        Self(strict(("xtree", about), Media::Both, &bugs, &probes))
    }
}

impl Adapter for SpatialIndex {
    type Settings = Settings;
    type Op = XTreeOp;
    type Workload = Workload;

    fn profile(&self) -> &Profile {
        &self.0
    }

    fn admit(&self, step: &Step<XTreeOp>) -> Result<(), String> {
        let written = match &step.action {
            Action::Map(MapOp::Put { key, value })
            | Action::Own(XTreeOp::Place { key, value, .. }) => vec![key, value],
            Action::Own(XTreeOp::BulkLoad { keys }) => keys.iter().collect(),
            Action::Own(XTreeOp::Transaction { ops, other, .. }) => (ops.iter().chain(other))
                .flat_map(|op| match op {
                    InnerOp::Put { key, value, .. } => vec![key, value],
                    _ => Vec::new(),
                })
                .collect(),
            _ => Vec::new(),
        };
        match written.iter().find(|it| it.len() > DATUM_BYTES_MAX) {
            Some(datum) => Err(format!(
                "a key or value has {} bytes, and the limit is {DATUM_BYTES_MAX}",
                datum.len()
            )),
            None => Ok(()),
        }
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
        Box::new(XTreeSession::new(settings, hooks(plant), injector))
    }
}
