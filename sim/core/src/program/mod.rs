//! Power failures for any program: record it once, and check what each crash would have left.

#[cfg(recorder)]
mod audit;
#[cfg(recorder)]
mod causes;
#[cfg(recorder)]
mod checker;
#[cfg(recorder)]
mod confirm;
#[cfg(recorder)]
mod errors;
#[cfg(recorder)]
mod examine;
#[cfg(recorder)]
mod explore;
#[cfg(recorder)]
mod identity;
#[cfg(recorder)]
mod kept;
#[cfg(recorder)]
mod parts;
#[cfg(recorder)]
mod paths;
#[cfg(recorder)]
mod prepare;
mod recipe;
#[cfg(recorder)]
mod recovery;
#[cfg(recorder)]
mod restart;
#[cfg(recorder)]
mod search;
mod test;
#[cfg(recorder)]
mod trial;
#[cfg(recorder)]
mod whole_files;

pub use recipe::{Recipe, parse_atomic_unit, parse_id, parse_reach, parse_variable};
pub use test::Program;
#[cfg(not(recorder))]
pub use unsupported::{check_again, search};
#[cfg(recorder)]
use whole_files::WholeFiles;
#[cfg(recorder)]
pub use {kept::check_again, search::search};

use crate::report::Shard;

#[derive(Clone, Debug)]
#[cfg_attr(not(recorder), allow(dead_code))]
pub struct Search {
    pub recipe: Recipe,
    pub shard: Shard,
    /// The subfolder of the output folder in which the failing states are kept, if it is one.
    pub kept: Option<&'static str>,
}

#[cfg(recorder)]
impl Search {
    fn jobs(&self) -> usize {
        self.recipe
            .jobs
            .unwrap_or(crate::engine::campaign::Config::default().jobs)
    }
}

#[cfg(not(recorder))]
mod unsupported {
    use std::ffi::OsString;
    use std::path::Path;
    use std::time::Duration;

    use crate::report::{Finding, OutputFolder, Searched};
    use treefall_disk::Error;

    pub fn search(
        _: &super::Search,
        _: &mut OutputFolder,
        _: &(dyn Fn(u64, f64) + Sync),
    ) -> Result<(Searched, Vec<Finding>), Error> {
        Err(Error::without_recorder())
    }

    pub fn check_again(
        _: &Path,
        _: Option<OsString>,
        _: Duration,
    ) -> Result<Option<String>, Error> {
        Err(Error::without_recorder())
    }
}
