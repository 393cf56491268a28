//! Where a user's engine runs.

use std::sync::Arc;

use treefall_disk::{Injector, Medium};

use super::{Opened, Promises, Settings};
use crate::engine::run::EngineProcess;

/// Makes the site of each run.
pub(in crate::engine) type Sites = Arc<dyn Fn(&Injector, &Promises) -> Box<dyn Site> + Send + Sync>;

/// A medium, and the means to open the engine on it.
pub(in crate::engine) trait Site {
    fn medium(&self) -> &dyn Medium;

    fn open(&self, settings: &Settings) -> Opened;

    fn process(&self) -> Option<&dyn EngineProcess> {
        None
    }
}
