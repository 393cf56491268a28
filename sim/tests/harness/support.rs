//! Runs the `treefall` binary in an empty directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub fn repository(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}

/// The files in `folder` of the repository, in order of name.
pub fn files_in(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(repository(folder)).unwrap();
    let mut files: Vec<_> = entries
        .map(|entry| entry.unwrap().path())
        .filter(|it| it.is_file())
        .collect();
    assert!(!files.is_empty(), "{folder} is empty");
    files.sort();
    files
}

pub struct Place(TempDir);

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Place {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Waits for another process to create `name`.
    #[cfg(unix)]
    pub fn wait_for(&self, name: &str) {
        while !self.path(name).exists() {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_treefall"));
        let word = |word: &str| word.strip_prefix('@').map_or(word.to_owned(), repository);
        command
            .current_dir(self.0.path())
            .args(line.split_whitespace().map(word));
        command
    }

    /// Runs the words of `line`. One that begins with `@` is a path in the repository.
    #[track_caller]
    pub fn run(&self, line: &str, code: i32) -> Ran {
        let ran = Ran::from(self.command(line).output().unwrap());
        assert_eq!(
            ran.code,
            Some(code),
            "treefall {line}\n{}{}",
            ran.stdout,
            ran.stderr
        );
        ran
    }

    #[track_caller]
    pub fn json(&self, line: &str, code: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"), code).stdout).unwrap()
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

/// A Plan for `treap` with these steps.
pub fn plan(steps: &str) -> String {
    format!("version = 1\nsubject = \"treap\"\nsteps = [\n{steps}\n]\n")
}

/// Replays the regression `name` once with each of `others` in place of `part`. All must pass.
pub fn replay_with_each(name: &str, part: &str, others: impl Iterator<Item = String>) -> Value {
    let saved = repository(&format!("scenarios/regressions/{name}.toml"));
    let saved = std::fs::read_to_string(saved).unwrap();
    assert_has(&saved, part);
    let place = Place::new();
    for (number, other) in others.enumerate() {
        place.write(&format!("{number}.toml"), saved.replace(part, &other));
    }
    place.json("replay .", 0)
}

fn scenarios_of(subject: &str) -> impl Iterator<Item = String> {
    let name = |path: PathBuf| path.file_stem().unwrap().display().to_string();
    files_in(&format!("scenarios/{subject}"))
        .into_iter()
        .map(name)
}

/// Each scenario in the folder of `subject` has the trace that `reports/traces` keeps for it.
pub fn assert_traces(subject: &str) {
    let place = Place::new();
    for name in scenarios_of(subject) {
        let ran = place.run(
            &format!("replay @scenarios/{subject}/{name}.toml --trace"),
            0,
        );
        let (trace, _verdict) = ran.stdout.rsplit_once("\nok ").unwrap();
        insta::with_settings!({
            snapshot_path => format!("../../../reports/traces/{subject}"),
            prepend_module_to_snapshot => false,
            omit_expression => true,
        }, { insta::assert_snapshot!(name, trace) });
    }
}

/// Each scenario in the folder of `subject` passes under seeded faults, and under a sweep.
pub fn assert_scenarios_withstand_faults(subject: &str) {
    let place = Place::new();
    for name in scenarios_of(subject) {
        let file = format!("@scenarios/{subject}/{name}.toml");
        place.run(&format!("replay {file} --seeds 0..40"), 0);
        let swept = place.run(&format!("sweep {file} --budget 600"), 0);
        assert_has(&swept.stdout, "crash states tried");
    }
}
