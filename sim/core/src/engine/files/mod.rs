//! Anyone's engine on real files, in a process of its own under the recorder: one in Rust, or one in any
//! language behind a driver.

#[cfg(recorder)]
mod evidence;
#[cfg(recorder)]
mod hello;
#[cfg(recorder)]
mod host;
#[cfg(recorder)]
mod protocol;
#[cfg(recorder)]
mod race;
#[cfg(recorder)]
mod remote;
#[cfg(recorder)]
mod serve;
mod unusable;

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use treefall_disk::Error;

use super::map::{self, Engine, Opened, Settings};
use crate::{Access, Subject};

#[cfg(recorder)]
pub use evidence::keep;
#[cfg(recorder)]
use hello::introduce;
#[cfg(recorder)]
use remote::site;
#[cfg(not(recorder))]
pub use unusable::keep;
#[cfg(not(recorder))]
use unusable::{introduce, site};

/// What runs in the other process.
#[derive(Clone)]
#[cfg_attr(not(recorder), allow(dead_code))]
enum EngineProgram {
    Rust(fn(&Path, &Settings) -> Opened),
    Driver {
        command: OsString,
        checks_invariants: bool,
    },
}

impl Subject {
    /// The subject that tests `E` in a real folder. Running it takes Linux on x86-64.
    pub fn on_files<E: Engine<Path>>() -> Self {
        let about = format!("{}, on real files.", std::any::type_name::<E>());
        let sites = sites(EngineProgram::Rust(map::open::<E, Path>));
        map::subject((E::NAME, about), Access::Files, E::promises(), sites)
    }

    /// The subject that tests an engine in any language, by way of the driver that `sh -c command` starts.
    ///
    /// This runs the driver once, to learn its name and its promises and to see that it opens.
    pub fn driver(command: impl AsRef<OsStr>) -> Result<Self, Error> {
        Self::driver_within(command.as_ref(), crate::engine::run::PATIENCE_DEFAULT)
    }

    #[doc(hidden)]
    pub fn driver_within(command: &OsStr, patience: std::time::Duration) -> Result<Self, Error> {
        introduce(command, patience)
    }
}

fn sites(program: EngineProgram) -> map::Sites {
    Arc::new(move |injector, promises| {
        site(&program, injector, promises).unwrap_or_else(unusable::Unusable::boxed)
    })
}
