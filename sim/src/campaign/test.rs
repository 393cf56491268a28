//! A campaign inside a `#[test]`, and one Plan inside a fuzz target.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use super::{Config, Progress, parse_seed, parse_seeds, parse_steps, parse_time};
use crate::plan::file;
use crate::plan::limits::STEPS_MAX;

use crate::run::Detail;
use crate::{Engine, Error, Plan, Subject};

const SEEDS_DEFAULT: u64 = 256;

/// Runs the default [`Campaign`] on `E`, and panics if it finds anything.
#[track_caller]
pub fn test<E: Engine>() {
    Campaign::new(Subject::of::<E>()).test();
}

/// Runs the Plan that a fuzzer's input stands for, and panics with it, shrunk, if it fails.
///
/// Given the same subjects, `plan --from-fuzz FILE` on the command line prints that Plan.
#[track_caller]
pub fn fuzz(input: &[u8], subjects: &[Subject]) {
    let Some(plan) = Plan::from_fuzz(input, subjects) else {
        return;
    };
    if let Some(failure) = plan.outcome(Detail::Verdict).failure {
        panic!(
            "{}",
            super::shrunk(&plan, &failure, Config::default().patience).file_text()
        );
    }
}

/// A campaign to run in a test.
///
/// It first replays each Plan that earlier runs have saved. Then it runs seeds until one fails,
/// shrinks that, saves it, and panics with it. Commit the saved Plans.
///
/// These environment variables override the settings:
///
/// | Variable | Example | Sets |
/// |---|---|---|
/// | `TREEFALL_SEED` | `17` | The one seed to run. |
/// | `TREEFALL_SEEDS` | `5000` or `100..200` | The seeds. |
/// | `TREEFALL_TIME` | `30s` | The time, with no limit on the seeds unless that is set too. |
/// | `TREEFALL_STEPS` | `50` | The steps of each seed. |
#[derive(Clone, Debug)]
#[must_use]
pub struct Campaign {
    subject: Subject,
    config: Config,
    regressions: PathBuf,
}

impl Campaign {
    /// The seeds `0..256`, on every core, with Plans saved in `treefall-regressions/<subject>/` in
    /// the package under test.
    pub fn new(subject: Subject) -> Self {
        let package = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from);
        let regressions = package.unwrap_or_default().join("treefall-regressions");
        Self {
            regressions: regressions.join(subject.folder()),
            subject,
            config: Config {
                seeds: 0..SEEDS_DEFAULT,
                ..Config::default()
            },
        }
    }

    /// Which seeds to run. With none, only the saved Plans run.
    pub fn seeds(mut self, seeds: Range<u64>) -> Self {
        self.config.seeds = seeds;
        self
    }

    /// Gives each seed this many steps, up to 100,000, instead of the number that it draws.
    pub fn steps(mut self, steps: usize) -> Self {
        self.config.steps = Some(steps.min(STEPS_MAX));
        self
    }

    /// Begins no seed after this long. It ends sooner if the [seeds](Self::seeds) run out.
    pub fn time(mut self, time: Duration) -> Self {
        self.config.time = Some(time);
        self
    }

    /// How long one step may take before it is called a hang. By default ten seconds.
    pub fn step_timeout(mut self, timeout: Duration) -> Self {
        self.config.patience = timeout;
        self
    }

    /// The folder in which failing Plans are saved, and from which they are replayed.
    pub fn regressions(mut self, folder: impl AsRef<Path>) -> Self {
        self.regressions = folder.as_ref().to_owned();
        self
    }

    /// Runs the campaign.
    ///
    /// # Panics
    /// If a check fails, if there is nothing to run, or if a saved Plan or an environment variable
    /// is malformed.
    #[track_caller]
    pub fn test(self) {
        match self.failure() {
            Ok(None) => {}
            Ok(Some(failure)) => panic!("{failure}"),
            Err(error) => panic!("{error}"),
        }
    }

    fn failure(mut self) -> Result<Option<String>, Error> {
        self.read_environment()?;
        let saved = self
            .regressions
            .is_dir()
            .then(|| file::find(&self.regressions));
        let saved = saved.transpose()?.unwrap_or_default();
        if saved.is_empty() && self.config.seeds.is_empty() {
            return Err(Error::new("there is no seed to run, and no saved Plan"));
        }
        for path in saved {
            let plan = Plan::load(&path, std::slice::from_ref(&self.subject))?;
            if let Some(failure) = self.config.replay(&plan).failure {
                return Ok(Some(format!(
                    "the saved Plan {} fails: {failure}",
                    path.display()
                )));
            }
        }
        let command = ["TREEFALL_SEED=", " cargo test"].map(str::to_owned);
        let (_, findings) = super::run(&self.subject, &self.config, &command, |_| {
            Progress::Continue
        });
        let Some((finding, case)) = findings
            .first()
            .and_then(|it| Some((it, it.case.as_ref()?)))
        else {
            return Ok(None);
        };
        let (seed, text) = (finding.seed.unwrap_or_default(), case.file_text());
        // Another release may give the seed another Plan, and the old one must not be lost.
        let path = file::free_path(&self.regressions, &seed.to_string(), |path| !path.exists());
        let saved = fs::create_dir_all(&self.regressions).and_then(|()| fs::write(&path, &text));
        let fate = match saved {
            Ok(()) => format!(
                "It is saved as {}, and will run first from now on.",
                path.display()
            ),
            Err(error) => format!("It could not be saved as {}: {error}", path.display()),
        };
        let (name, rerun) = (
            self.subject.name(),
            finding.rerun.as_deref().unwrap_or_default(),
        );
        Ok(Some(format!(
            "{name} failed with seed {seed} ({rerun}). The shrunk Plan:\n\n{text}\n{fate}"
        )))
    }

    fn read_environment(&mut self) -> Result<(), Error> {
        fn variable<T>(
            name: &str,
            parse: fn(&str) -> Result<T, String>,
        ) -> Result<Option<T>, Error> {
            let text = env::var_os(name).filter(|text| !text.is_empty());
            let parsed = text.map(|text| parse(&text.to_string_lossy())).transpose();
            parsed.map_err(|cause| Error::new(format!("{name}: {cause}")))
        }
        let config = &mut self.config;
        if let Some(time) = variable("TREEFALL_TIME", parse_time)? {
            (config.time, config.seeds.end) = (Some(time), u64::MAX);
        }
        let one = variable("TREEFALL_SEED", parse_seed)?.map(|seed| seed..seed + 1);
        if let Some(seeds) = one.or(variable("TREEFALL_SEEDS", parse_seeds)?) {
            config.seeds = seeds;
        }
        config.steps = variable("TREEFALL_STEPS", parse_steps)?.or(config.steps);
        Ok(())
    }
}
