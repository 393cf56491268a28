//! Where a user's engine runs.

use std::sync::Arc;
use std::time::Duration;

use treefall_disk::{Injector, Medium};

use super::{Opened, Promises, Settings};

/// Makes the site of each run.
pub(in crate::engine) type Sites = Arc<dyn Fn(&Injector, &Promises) -> Box<dyn Site> + Send + Sync>;

/// A medium, and the means to open the engine on it.
pub(in crate::engine) trait Site {
    fn medium(&self) -> &dyn Medium;

    fn open(&self, settings: &Settings) -> Opened;

    /// Gives the engine's background work this long.
    fn wait(&self, _time: Duration) {}

    /// Whether the engine can make calls that are no part of the step under way.
    fn has_background(&self) -> bool {
        false
    }

    /// As the `Session` of the same names.
    fn set_patience(&self, _patience: Duration) {}

    fn packed_folder(&self) -> Option<String> {
        None
    }
}
