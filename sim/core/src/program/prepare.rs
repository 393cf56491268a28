//! All that comes before the first crash: the setup, and the undisturbed run.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use treefall_disk::model::{CrashState, Image, Kind, RunOutput, Tree};
use treefall_disk::{Error, Text, Verb};
use treefall_record::recorder::{
    Call, Ending, Leftovers, Ownership, Recording, path_in, read_tree, record,
};
use treefall_record::scratch::{Scratch, StateFolder};
use treefall_record::shell::{Environment, Finish, Ran, Server, Shell, Tracing, status_of};

use super::kept::RUN_HOME;

use crate::program::Recipe;
use crate::report::Searched;

const TITLE_CHARS_MAX: usize = 80;

/// What is in `dir` but for Treefall's own `results`, with each link that leads back into it leading
/// into the copy.
pub(super) fn copy_of(dir: &Path, results: &[PathBuf]) -> Result<Tree, Error> {
    let real = fs::canonicalize(dir).map_err(|error| Error::io("read", dir, error))?;
    if !real.is_dir() {
        return Err(Error::new("this is not a folder").in_file(dir));
    }
    let mut tree = read_tree(&real, Ownership::Theirs)?;
    for result in results.iter().flat_map(fs::canonicalize) {
        (tree.0).retain(|name, _| !path_in(&real, name).starts_with(&result));
    }
    for (name, node) in &mut tree.0 {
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

pub(super) fn environment(recipe: &Recipe, origin: PathBuf) -> Environment {
    let variables = recipe
        .variables
        .iter()
        .filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
    let server = recipe.server.clone().zip(recipe.ready.clone());
    Environment {
        origin,
        variables: variables.collect(),
        server: server.map(|(start, ready)| Server { start, ready }),
    }
}

pub(super) struct Prepared {
    /// The folder after the setup.
    pub start: Tree,
    pub recording: Recording,
    pub run_time: Duration,
    _of_setup: Option<Leftovers>,
}

/// The setup, and then the undisturbed run.
pub(super) fn run(
    recipe: &Recipe,
    copy: Tree,
    scratch: &Scratch,
    environment: &Environment,
) -> Result<Prepared, Error> {
    let interrupted = || Error::new("interrupted before any state was checked");
    let mut state_folder = StateFolder::for_one_state(scratch.path().join(RUN_HOME));
    state_folder.hold(&CrashState::whole(copy, RunOutput::default()))?;
    let shell = Shell {
        state_folder: &state_folder,
        seen_at: None,
        environment,
    };
    let setup = recipe
        .setup
        .as_ref()
        .map(|setup| shell.run(&shell.setup(setup)?, None, Tracing::Off));
    let of_setup = match setup.transpose()? {
        None => None,
        Some(Ran {
            finish: Finish::Exited(0),
            leftovers,
            ..
        }) => Some(leftovers),
        Some(Ran {
            finish: Finish::Exited(status),
            tail,
            ..
        }) => {
            return Err(Error::new(format!(
                "the setup exited with {status}{}",
                tail.shown("")
            )));
        }
        Some(_) => return Err(interrupted()),
    };
    let (start, began) = (
        read_tree(state_folder.folder(), Ownership::Ours)?,
        Instant::now(),
    );
    let recording = record(
        shell.run_command(&recipe.run)?,
        (state_folder.folder(), &start),
        None,
        None,
    )?;
    let notes = String::from_iter(
        describe(recipe, &recording)
            .untried_by_recorder()
            .iter()
            .map(|it| format!("\n{it}")),
    );
    match recording.ending {
        Ending::Exited(status) if !status.success() => Err(Error::new(format!(
            "the run exited with {} although nothing had disturbed it{}{notes}",
            status_of(status),
            recording.errors.shown("")
        ))),
        Ending::Exited(_) if !recording.log.events.iter().any(|it| it.call.is_change()) => {
            Err(Error::new(format!(
                "the run changed nothing in the folder, so there is nothing to crash. It starts in a scratch \
             folder, and has to keep its files there{notes}"
            )))
        }
        Ending::Exited(_) => Ok(Prepared {
            start,
            recording,
            run_time: began.elapsed(),
            _of_setup: of_setup,
        }),
        Ending::TimedOut | Ending::Interrupted => Err(interrupted()),
    }
}

pub(super) fn describe(recipe: &Recipe, recording: &Recording) -> Searched {
    let command = Text(recipe.run.as_bytes().trim_ascii())
        .to_string()
        .replace("\\x0a", "; ");
    let is_on_disk = |call: &&Call| {
        !matches!(
            recording.log.events[call.operations - 1].call,
            Verb::Print | Verb::Exit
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
        notes: refused.chain(stragglers).collect(),
        ..Searched::default()
    }
}
