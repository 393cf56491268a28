//! Anyone's engine in Rust, on the simulated disk.

use std::sync::Arc;

use treefall_disk::{Medium, SimDisk};

use super::map::{self, Engine, Opened, Settings, Site};
use crate::{Access, Subject};

struct Simulated {
    disk: SimDisk,
    open: fn(&SimDisk, &Settings) -> Opened,
}

impl Site for Simulated {
    fn medium(&self) -> &dyn Medium {
        &self.disk
    }

    fn open(&self, settings: &Settings) -> Opened {
        (self.open)(&self.disk, settings)
    }
}

impl Subject {
    /// The subject that tests `E` on the simulated disk.
    pub fn of<E: Engine>() -> Self {
        let about = format!("{}, on a simulated disk.", std::any::type_name::<E>());
        let sites = sites(map::open::<E, SimDisk>);
        map::subject((E::NAME, about), Access::Simulated, E::promises(), sites)
    }
}

fn sites(open: fn(&SimDisk, &Settings) -> Opened) -> map::Sites {
    Arc::new(move |injector, promises| {
        let disk = SimDisk::with_injector(injector.clone(), promises.atomic_unit);
        Box::new(Simulated { disk, open })
    })
}
