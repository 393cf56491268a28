//! Tries the check on the folder before the run and after it, to make sure that it can be trusted.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use treefall_disk::Error;
use treefall_disk::model::{CrashState, Image};
use treefall_record::scratch::{Scratch, remove_all};

use super::checker::{Checker, Rule};
use super::kept::RUN_HOME;
use super::{Search, WholeFiles};
use crate::oracle::Check;
use crate::report::{Flaky, Searched};
use crate::search::{CheckFailure, History, Point, Verdict};

/// What a shell exits with if it cannot find a command.
const NOT_FOUND: &str = "exited with 127";

pub(super) struct Trial {
    pub checker: Checker,
    /// The check has to run where the program did.
    pub is_pinned: bool,
    pub counts: Flaky,
    pub reads_output: bool,
}

pub(super) fn trial(
    search: &Search,
    history: &History,
    (scratch, origin): (&Scratch, PathBuf),
    searched: &Searched,
) -> Result<Trial, Error> {
    let [before, after] = [Point(0), history.end()].map(|point| history.killed(point));
    let rule = || {
        Rule::WholeFiles(WholeFiles::new(
            &before.varying,
            &after.varying,
            &history.log.events,
        ))
    };
    let rule = search.recipe.check.clone().map_or_else(rule, Rule::Command);
    let home = scratch.path().join(RUN_HOME);
    // A check must not find the folder that the program ran in, and pass by reading that.
    remove_all(&home).map_err(|error| Error::io("remove", &home, error))?;
    let path = home.as_os_str().as_bytes();
    let mut files = [&*after.fixed, &before.varying, &after.varying]
        .into_iter()
        .flat_map(|it| it.0.values());
    let mut trial = Trial {
        checker: Checker::new(rule, origin, search.recipe.check_timeout),
        is_pinned: contains(after.run_output.output(), path)
            || files.any(|it| holds(&it.image, path)),
        counts: Flaky::default(),
        reads_output: false,
    };
    loop {
        let homes = (0..search.jobs).map(|worker| scratch.path().join(format!("{worker:03}")));
        trial.checker.work_in(if trial.is_pinned {
            vec![home.clone()]
        } else {
            homes.collect()
        });
        let (failure, when, state) = match trial.failure_in(&before)? {
            Some(failure) => (failure, "before the run", &before),
            None => match trial.failure_in(&after)? {
                Some(failure) => (failure, "after an undisturbed run", &after),
                None => return Ok(trial),
            },
        };
        // The path may be stored in a form that cannot be searched for.
        if trial.is_pinned || failure.check == Check::Hang {
            let causes = String::from_iter(
                likely_causes(&failure, state, searched)
                    .iter()
                    .map(|it| format!("\n{it}")),
            );
            return Err(Error::new(format!(
                "the check fails {when}, so it cannot tell what a crash has done. It {}{causes}",
                failure.text
            )));
        }
        trial.is_pinned = true;
    }
}

impl Trial {
    /// A failure counts only if it comes twice.
    fn failure_in(&mut self, sound: &CrashState) -> Result<Option<CheckFailure>, Error> {
        let mut check = || {
            let (verdict, reads_output) = self.checker.check_watching_output(sound)?;
            self.reads_output |= reads_output;
            match verdict {
                Verdict::Held => Ok(None),
                Verdict::Failed(failure) => Ok(Some(failure)),
                Verdict::Interrupted => Err(Error::new("interrupted before any state was checked")),
            }
        };
        let (first, second) = match check()? {
            Some(first) if first.check == Check::Program => (first, check()?),
            other => return Ok(other),
        };
        if second.is_none() {
            self.counts.sound_checks += 2;
            self.counts.sound_failures += 1;
            self.counts.output = first.text;
        }
        Ok(second)
    }
}

fn likely_causes(failure: &CheckFailure, state: &CrashState, searched: &Searched) -> Vec<String> {
    let mut causes = searched.untried_by_recorder();
    if !(searched.outside.is_empty() && searched.sockets.is_empty()) {
        causes.push("If the check looks there, it finds what the whole run has left. Keep all of the data in the folder.".to_owned());
    } else if failure.text.starts_with(NOT_FOUND) {
        causes.push(
            "It runs in the scratch folder. Your own files are in $TREEFALL_ORIGIN.".to_owned(),
        );
    } else if state.run_output.status.is_none() {
        let contents = if state.tree().0.len() == 1 {
            "empty"
        } else {
            "as the setup has left it"
        };
        causes.push(format!(
            "A crash can come before the first change, with the folder {contents} and nothing printed. The \
             check has to accept that, and to need no files outside the folder."
        ));
    }
    causes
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
