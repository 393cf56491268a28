//! All that comes before the first crash: the setup, the undisturbed run, and a trial of the check.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use treefall_disk::model::{CrashState, Image, Kind, RunOutput, Tree};
use treefall_disk::{Error, Text, Verb};
use treefall_record::recorder::{Call, Ending, Ownership, Recording, path_in, read_tree, record};
use treefall_record::scratch::{Scratch, StateFolder, remove_all};
use treefall_record::shell::{Finish, Shell, status_of};

use super::Search;
use super::checker::{Checker, Rule, Worker};
use super::kept::RUN_HOME;
use crate::oracle::Check;
use crate::program::{Recipe, WholeFiles};
use crate::report::Searched;
use crate::search::{History, Point, Verdict};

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
            node.image.mode.0 |= 0o700;
        }
    }
    Ok(tree)
}

/// The setup, and then the undisturbed run. Returns the folder between the two, and how long the run took.
pub(super) fn run(
    recipe: &Recipe,
    copy: Tree,
    scratch: &Scratch,
    origin: &Path,
) -> Result<(Tree, Recording, Duration), Error> {
    let interrupted = || Error::new("interrupted before any state was checked");
    let mut state_folder = StateFolder::for_one_state(scratch.path().join(RUN_HOME));
    state_folder.hold(&CrashState::whole(copy, RunOutput::default()))?;
    let shell = Shell {
        state_folder: &state_folder,
        origin,
    };
    match recipe
        .setup
        .as_ref()
        .map(|setup| shell.run(shell.command(setup), None))
        .transpose()?
    {
        None | Some((Finish::Exited(0), _)) => {}
        Some((Finish::Exited(status), tail)) => {
            return Err(Error::new(format!(
                "the setup exited with {status}{}",
                tail.shown("")
            )));
        }
        Some(_) => return Err(interrupted()),
    }
    let (start, began) = (
        read_tree(state_folder.folder(), Ownership::Ours)?,
        Instant::now(),
    );
    let recording = record(
        shell.command(&recipe.run),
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
        Ending::Exited(_) => Ok((start, recording, began.elapsed())),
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
        calls: recording.calls.iter().filter(is_on_disk).count() as u64,
        outside: recording
            .unseen
            .outside
            .iter()
            .map(|it| Text(it.as_os_str().as_bytes()).to_string())
            .collect(),
        notes: refused.chain(stragglers).collect(),
        ..Searched::default()
    }
}

/// Makes sure that the check can be trusted. Also returns whether it has to run where the program did.
pub(super) fn checker(
    search: &Search,
    history: &History,
    scratch: &Scratch,
    origin: PathBuf,
) -> Result<(Checker, bool), Error> {
    let [before, after] = [Point(0), history.end()].map(|point| history.killed(point));
    let rule = || Rule::WholeFiles(WholeFiles::new(&before.varying, &after.varying));
    let rule = search.recipe.check.clone().map_or_else(rule, Rule::Command);
    let (mut checker, home) = (
        Checker::new(rule, origin, search.recipe.check_timeout),
        scratch.path().join(RUN_HOME),
    );
    // A check must not find the folder that the program ran in, and pass by reading that.
    remove_all(&home).map_err(|error| Error::io("remove", &home, error))?;
    let path = home.as_os_str().as_bytes();
    let mut is_pinned = contains(after.run_output.output(), path)
        || [&*after.fixed, &before.varying, &after.varying]
            .iter()
            .flat_map(|it| it.0.values())
            .any(|it| holds(&it.image, path));
    loop {
        let homes = (0..search.jobs).map(|worker| scratch.path().join(format!("{worker:03}")));
        checker.work_in(if is_pinned {
            vec![home.clone()]
        } else {
            homes.collect()
        });
        let mut failure = None;
        for (state, when) in [
            (&before, "before the run"),
            (&after, "after an undisturbed run"),
        ] {
            let began = Instant::now();
            match checker.check_on(Worker::default(), state)? {
                Verdict::Held => checker.usual = began.elapsed(),
                Verdict::Interrupted => {
                    return Err(Error::new("interrupted before any state was checked"));
                }
                Verdict::Failed(it) => {
                    failure = Some((it, when));
                    break;
                }
            }
        }
        match failure {
            None => return Ok((checker, is_pinned)),
            // The path may be stored in a form that cannot be searched for.
            Some((failure, _)) if !is_pinned && failure.check != Check::Hang => is_pinned = true,
            Some((failure, when)) => {
                return Err(Error::new(format!(
                    "the check fails {when}, so it cannot tell what a crash has done. It {}",
                    failure.text
                )));
            }
        }
    }
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(bytes, part).is_some()
}

fn holds(image: &Image, part: &[u8]) -> bool {
    const CHUNK_BYTES: usize = 64 << 10;
    let mut buffer = vec![0; (CHUNK_BYTES + part.len()).min(image.length() as usize)];
    image
        .written()
        .flat_map(|stretch| stretch.step_by(CHUNK_BYTES))
        .any(|offset| {
            let count = image.read(&mut buffer, offset);
            contains(&buffer[..count], part)
        })
}
