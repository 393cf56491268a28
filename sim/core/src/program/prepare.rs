//! All that comes before the first crash: the setup, and the undisturbed runs.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use treefall_disk::model::{CrashState, Image, Kind, RunOutput, Tree};
use treefall_disk::{Error, Text, Verb};
use treefall_record::recorder::{
    Call, Circumstances, Ending, Leftovers, Ownership, Recording, Reserved, Schedule, path_in,
    read_tree, record, reserved_in,
};
use treefall_record::scratch::{Scratch, StateFolder, remove_all};
use treefall_record::shell::{Environment, Finish, Ran, Server, Shell, Tracing, status_of};

use super::kept::RUN_HOME;

use super::{Recipe, WholeFiles, paths};
use crate::report::Searched;
use crate::search::{History, Point};

const TITLE_CHARS_MAX: usize = 80;
const SLOWDOWN_MAX: u32 = 10;

/// What is in `dir` but for Treefall's own `results`, with each link that leads back into it leading
/// into the copy.
pub(super) fn copy_of(dir: &Path, results: &[PathBuf]) -> Result<Tree, Error> {
    let real = fs::canonicalize(dir).map_err(|error| Error::io("read", dir, error))?;
    if !real.is_dir() {
        return Err(Error::new("this is not a folder").in_file(dir));
    }
    let mut tree = read_tree(&real, Ownership::Theirs)?;
    for result in results.iter().flat_map(fs::canonicalize) {
        (tree.nodes).retain(|name, _| !path_in(&real, name).starts_with(&result));
    }
    for (name, node) in &mut tree.nodes {
        let target = (node.entry.kind == Kind::Symlink)
            .then(|| PathBuf::from(OsStr::from_bytes(&node.image.to_vec())));
        let target = target
            .filter(|it| it.is_absolute())
            .map(|it| fs::canonicalize(&it).unwrap_or(it));
        if let Some(inside) = target.as_ref().and_then(|it| it.strip_prefix(&real).ok()) {
            let up = "../".repeat(name.parts().count() - 1) + "./";
            node.image = Image::holding(
                &[up.as_bytes(), inside.as_os_str().as_bytes()].concat(),
                node.image.mode,
            );
        } else if name.is_root() {
            node.image.mode.bits |= 0o700;
        }
    }
    Ok(tree)
}

pub(super) fn environment(recipe: &Recipe, origin: PathBuf) -> Result<Environment, Error> {
    let variables = recipe
        .variables
        .iter()
        .filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
    let server = recipe.server.clone().zip(recipe.ready.clone());
    Ok(Environment {
        origin,
        variables: variables.collect(),
        server: server.map(|(start, ready)| Server { start, ready }),
        endpoints: recipe.s3.then(crate::bucket::endpoints).transpose()?,
    })
}

/// A program whose setup has run.
pub(super) struct Prepared<'a> {
    recipe: &'a Recipe,
    environment: &'a Environment,
    home: PathBuf,
    /// The folder after the setup.
    pub start: Tree,
    pub reserved: Reserved,
    _of_setup: Option<Leftovers>,
}

/// A run in which no call has failed.
pub(super) struct Run {
    /// Its log is in the history.
    pub recording: Recording,
    pub history: History,
    pub time: Duration,
    pub searched: Searched,
}

fn interrupted() -> Error {
    Error::new("interrupted before any state was checked")
}

impl<'a> Prepared<'a> {
    /// Runs the setup in `copy`, and then the program for the first time.
    pub fn new(
        recipe: &'a Recipe,
        copy: Tree,
        scratch: &Scratch,
        environment: &'a Environment,
    ) -> Result<(Self, Run), Error> {
        let home = scratch.path().join(RUN_HOME);
        let mut state_folder = StateFolder::for_one_state(home.clone());
        state_folder.hold(&CrashState::whole(copy, RunOutput::default()))?;
        let shell = Shell {
            state_folder: &state_folder,
            seen_at: None,
            environment,
        };
        let setup = recipe
            .setup
            .as_ref()
            .map(|setup| shell.run(shell.setup(setup)?, None, Tracing::Off));
        let (of_setup, bucket) = match setup.transpose()? {
            None => Default::default(),
            Some(Ran {
                finish: Finish::Exited(0),
                leftovers,
                bucket,
                ..
            }) => (Some(leftovers), bucket.settled()),
            Some(Ran {
                finish: Finish::Exited(status),
                tail,
                ..
            }) => {
                return Err(Error::new(format!(
                    "the setup exited with {status}{}{}",
                    tail.shown(""),
                    Searched::default()
                        .with_lacks(environment)
                        .notes_of_recorder()
                )));
            }
            Some(_) => return Err(interrupted()),
        };
        let start = Tree {
            bucket,
            ..read_tree(state_folder.folder(), Ownership::Ours)?
        };
        let reserved = if recipe.errors {
            reserved_in(state_folder.folder(), &start)
        } else {
            Reserved::new()
        };
        let prepared = Self {
            recipe,
            environment,
            home,
            start,
            reserved,
            _of_setup: of_setup,
        };
        let patience = recipe.time.map(|time| time + recipe.check_timeout);
        let run = prepared.run_in(&state_folder, Schedule::default(), patience)?;
        Ok((prepared, run))
    }

    /// Runs the program again where it first ran, under the schedule with this number.
    pub fn run_again(&self, number: u32, patience: Duration) -> Result<Run, Error> {
        let mut state_folder = StateFolder::for_one_state(self.home.clone());
        state_folder.hold(&CrashState::whole(self.start.clone(), RunOutput::default()))?;
        self.run_in(
            &state_folder,
            Schedule {
                seed: self.recipe.seed,
                number,
            },
            Some(patience),
        )
    }

    fn run_in(
        &self,
        state_folder: &StateFolder,
        schedule: Schedule,
        patience: Option<Duration>,
    ) -> Result<Run, Error> {
        let (
            Self {
                recipe,
                environment,
                ..
            },
            began,
        ) = (self, Instant::now());
        let script = Shell {
            state_folder,
            seen_at: None,
            environment,
        }
        .run_command(&recipe.run)?;
        let (lists_fallible, reserved) = (recipe.errors, self.reserved.clone());
        let circumstances = Circumstances {
            patience,
            lists_fallible,
            reserved,
            schedule,
            ..Circumstances::default()
        };
        let mut recording = record(script, (state_folder.folder(), &self.start), circumstances)?;
        let (time, mut searched) = (
            began.elapsed(),
            describe(recipe, &recording).with_lacks(environment),
        );
        // A check must not find the folder that the program ran in, and pass by reading that.
        remove_all(&self.home).map_err(|error| Error::io("remove", &self.home, error))?;
        let notes = searched.notes_of_recorder();
        let trouble = match recording.ending {
            Ending::Exited(status) if !status.success() => format!(
                "the run exited with {} although nothing had disturbed it{}{notes}",
                status_of(status),
                recording.errors.shown("")
            ),
            Ending::Exited(_) if !recording.log.events.iter().any(|it| it.call.is_change()) => {
                format!(
                    "the run changed nothing in the folder{}, so there is nothing to crash. It starts in a scratch \
                     folder, and has to keep its files there{notes}",
                    if recipe.s3 { " or the bucket" } else { "" }
                )
            }
            Ending::Exited(_) => {
                let ignored = paths::ignored(recipe, &recording.log.events)?;
                searched.ignored_calls = ignored.len() as u64;
                let history =
                    History::of_program(&mut recording, recipe.disk, recipe.atomic_unit, None)
                        .ignoring(ignored);
                return Ok(Run {
                    recording,
                    history,
                    time,
                    searched,
                });
            }
            Ending::TimedOut => format!(
                "the run had not ended after {:.0} s: it hangs, or needs more --time{}",
                time.as_secs_f64(),
                recording.errors.shown("")
            ),
            Ending::Interrupted => return Err(interrupted()),
        };
        Err(Error::new(trouble))
    }
}

impl Run {
    /// The folder at its end.
    pub fn end(&self) -> CrashState {
        self.history.killed(self.history.end())
    }

    /// How long another run may take, with a delay or a failing call, before it is called a hang.
    pub fn patience(&self, recipe: &Recipe) -> Duration {
        self.time * SLOWDOWN_MAX + recipe.check_timeout
    }

    /// The rule for it, if the program has no check.
    pub fn whole_files(&self) -> WholeFiles {
        WholeFiles::new(
            &self.history.killed(Point(0)).varying,
            &self.end().varying,
            &self.history.log.events,
        )
    }
}

impl Searched {
    /// With all that the commands so far have asked of the bucket in vain.
    pub(super) fn with_lacks(self, environment: &Environment) -> Self {
        let lacks = environment.endpoints.iter().flat_map(|it| it.lacks.all());
        Self {
            not_implemented: lacks.collect(),
            ..self
        }
    }
}

fn describe(recipe: &Recipe, recording: &Recording) -> Searched {
    let command = Text(recipe.run.as_bytes().trim_ascii())
        .to_string()
        .replace("\\x0a", "; ");
    let is_on_disk = |call: &&Call| {
        !matches!(
            recording.log.events[call.operations - 1].call,
            Verb::Print | Verb::Exit | Verb::Reply | Verb::Get | Verb::List
        )
    };
    let refused = recording.unseen.refused.iter();
    let refused = refused.map(|kind| {
        format!(
            "The run asked for {kind}, which cannot be recorded, and was told that there is none."
        )
    });
    let stragglers = recording.unseen.had_stragglers;
    let stragglers = stragglers
        .then(|| "The run left processes behind, which were killed a second after it.".to_owned());
    Searched {
        program: recipe
            .title
            .clone()
            .unwrap_or_else(|| command.chars().take(TITLE_CHARS_MAX).collect()),
        disk: recipe.disk,
        required: recipe.require,
        variables: recipe.variables.clone(),
        calls: recording.calls.iter().filter(is_on_disk).count() as u64,
        outside: recording
            .unseen
            .outside
            .iter()
            .map(|it| Text(it.as_os_str().as_bytes()).to_string())
            .collect(),
        sockets: recording.unseen.sockets.iter().cloned().collect(),
        mapped: recording.unseen.mapped.iter().cloned().collect(),
        concurrent: recording.is_concurrent,
        schedules: 1,
        notes: refused.chain(stragglers).collect(),
        ..Searched::default()
    }
}
