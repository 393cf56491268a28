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
