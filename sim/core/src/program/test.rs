//! Crashing a program inside a `#[test]`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use treefall_disk::digest::Digest;
use treefall_disk::{DiskKind, Error};

use super::{Search, search};
use crate::engine::campaign::Config;
use crate::engine::plan::limits::TIME_MAX;
use crate::program::{Recipe, parse_atomic_unit};
use crate::report::{Inputs, OutputFolder};

/// Power failures for any program, in a test. It does what `treefall crash` does, and needs Linux.
///
/// Each command runs under `sh -c` in a scratch folder, and `$TREEFALL_ORIGIN` is the folder in which
/// the test runs.
///
/// ```no_run
/// # use treefall_core::program as treefall;
/// treefall::Program::new("echo new > next && sync next && mv next f && sync . && echo saved")
///     .setup("echo old > f")
///     .check(r#"grep -qx new f || { grep -qx old f && ! grep -q saved "$TREEFALL_OUTPUT"; }"#)
///     .test();
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Program {
    recipe: Recipe,
    /// Where the recipe was read from.
    file: Option<PathBuf>,
    out: Option<PathBuf>,
}

impl Program {
    /// The command to record and to crash.
    pub fn new(run: impl Into<OsString>) -> Self {
        let recipe = Recipe::new(run.into());
        Self {
            recipe,
            file: None,
            out: None,
        }
    }

    /// Reads a recipe file. `$TREEFALL_ORIGIN` is then the folder that holds it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let recipe = Recipe::load(path.as_ref())?;
        Ok(Self {
            recipe,
            file: Some(path.as_ref().to_owned()),
            out: None,
        })
    }

    /// The scratch folder starts as a copy of this one, which is never changed.
    pub fn dir(mut self, folder: impl AsRef<Path>) -> Self {
        self.recipe.dir = Some(folder.as_ref().to_owned());
        self
    }

    /// A command that runs first. What it leaves is durable.
    pub fn setup(mut self, command: impl Into<OsString>) -> Self {
        self.recipe.setup = Some(command.into());
        self
    }

    /// A command that exits with 0 if a crashed copy of the folder is sound. Without one, each file
    /// must be wholly old or wholly new.
    pub fn check(mut self, command: impl Into<OsString>) -> Self {
        self.recipe.check = Some(command.into());
        self
    }

    /// What a crash may do. By default, all that POSIX allows.
    pub fn disk(mut self, disk: DiskKind) -> Self {
        self.recipe.disk = disk;
        self
    }

    /// A write tears only at multiples of this, which is 512 by default and at most 1 GiB.
    pub fn atomic_unit(mut self, bytes: u64) -> Self {
        self.recipe.atomic_unit = bytes;
        self
    }

    /// Also runs the program with each write, sync and change of names failing.
    pub fn errors(mut self, errors: bool) -> Self {
        self.recipe.errors = errors;
        self
    }

    /// Also crashes the check's own writes, and checks again.
    pub fn recovery(mut self, recovery: bool) -> Self {
        self.recipe.recovery = recovery;
        self
    }

    /// Decides which states are checked when not all can be.
    pub fn seed(mut self, seed: u64) -> Self {
        self.recipe.seed = seed;
        self
    }

    /// The most states to check. By default 1,000, or any number if there is a [time](Self::time).
    pub fn budget(mut self, states: u64) -> Self {
        self.recipe.budget = Some(states.max(1));
        self
    }

    /// Begins no check after this long.
    pub fn time(mut self, time: Duration) -> Self {
        self.recipe.time = Some(time.min(TIME_MAX));
        self
    }

    /// How long a check may take before it is called a hang. By default ten seconds.
    pub fn check_timeout(mut self, timeout: Duration) -> Self {
        self.recipe.check_timeout = timeout.min(TIME_MAX);
        self
    }

    /// The folder in which failing states are kept. By default it is under `target/treefall/`. A later
    /// run of the same test replaces them, unless they have been changed.
    pub fn out(mut self, folder: impl AsRef<Path>) -> Self {
        self.out = Some(folder.as_ref().to_owned());
        self
    }

    /// Runs the search.
    ///
    /// # Panics
    /// If the check fails in any state, or if nothing could be judged.
    #[track_caller]
    pub fn test(self) {
        if let Err(cause) = parse_atomic_unit(&self.recipe.atomic_unit.to_string()) {
            panic!("atomic_unit: {cause}");
        }
        // Tests run side by side, so each recipe has a folder of its own.
        let mut digest = Digest::default();
        digest.bytes(format!("{:?}{:?}", self.recipe, std::thread::current().name()).as_bytes());
        let target = std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
        let default = || Path::new(&target).join(format!("treefall/{digest}"));
        let inputs = Inputs::new(self.recipe.dir.iter().chain(&self.file));
        let mut output = OutputFolder::new(self.out.unwrap_or_else(default), inputs);
        // A test that passes makes no folder, and needs none that it can write in.
        if output.path().exists() {
            let _claimed_again_for_a_failure = output.claim();
        }
        let settings = Search {
            kept: None,
            recipe: self.recipe,
            jobs: Config::default().jobs,
            shard: Default::default(),
        };
        let (searched, findings) = match search(&settings, &mut output, &|_, _| ()) {
            Ok(found) => found,
            Err(error) => panic!("{error}"),
        };
        let untried = searched.untried().join("\n");
        let mut findings = String::from_iter(findings.iter().map(|finding| format!("\n{finding}")));
        findings.extend(searched.repaired.iter().map(|it| format!("\n{it}")));
        findings.extend(searched.flaky.iter().map(|it| format!("\n{it}")));
        assert!(
            findings.is_empty(),
            "{}: {searched}{findings}\n{untried}",
            searched.program
        );
        println!("{}: {searched}{untried}", searched.program);
    }
}
