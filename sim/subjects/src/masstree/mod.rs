//! The subject `masstree`, which lives in memory. One seed in two has races among its steps.
//!
//! After each step the [`checks`] judge a copy of every node.

mod checks;
mod map;
mod ops;
mod picture;
mod session;
mod workload;

use treefall_core::linearize::Request;
use treefall_core::{Action, Adapter, Generator, MapOp, PlantedBug, Profile, Session, Step};
use treefall_disk::Injector;
use treefall_engine::harness;
use treefall_engine::masstree::KEY_BYTES_MAX;

use crate::planted_bugs::{self, hooks};
use crate::profile::{Media, strict};
use crate::race::Clients;
use map::{Ledger, Line, Map, Number, Span, Survey};
use ops::{Ends, MassOp, Settings, Values, Width};
use session::MassSession;
use workload::{OFFERED, Workload};

/// Reached by each seed that has a race.
const RACED: &str = "clients-raced";

pub(crate) struct MassTree(Profile);

impl MassTree {
    pub(crate) fn new() -> Self {
        let about = "The MassTree, in memory. One seed in two races several clients.";
        let (bugs, probes) = ([planted_bugs::MASSTREE], [harness::masstree::PROBES]);
        let mut profile = strict(("masstree", about), Media::Memory, &bugs, &probes);
        profile.probes.push(RACED);
        profile.limits.key = 0..=KEY_BYTES_MAX;
        Self(profile)
    }
}

impl Adapter for MassTree {
    type Settings = Settings;
    type Op = MassOp;
    type Workload = Workload;

    fn profile(&self) -> &Profile {
        &self.0
    }

    fn admit(&self, step: &Step<MassOp>) -> Result<(), String> {
        self.0.medium.admit(step)?;
        let clients = match &step.action {
            Action::Own(MassOp::Race { clients }) => {
                clients.admit(OFFERED)?;
                clients.clone()
            }
            Action::Own(MassOp::PutIfAbsent { key, .. } | MassOp::Append { key, .. })
            | Action::Map(MapOp::Put { key, .. }) => Clients::alone(MapOp::get(key.clone()).into()),
            _ => return Ok(()),
        };
        let mut keys = clients.requests().flat_map(Request::keys);
        keys.try_for_each(|key| self.0.limits.admit_key(key))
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
        Box::new(MassSession::new(settings, hooks(plant), injector))
    }
}
