//! A copy of the repository, in which all of the mutants are built into one program.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::mutant::{Mutant, weave};

pub const ENGINE: &str = "engine/src/";

pub struct Scratch {
    repository: PathBuf,
    pub files: Vec<String>,
    copy: PathBuf,
}

#[derive(Deserialize)]
struct CargoLine {
    message: Diagnostic,
}

#[derive(Deserialize)]
struct Diagnostic {
    level: String,
    rendered: String,
    spans: Vec<Span>,
}

#[derive(Deserialize)]
struct Span {
    file_name: String,
    byte_start: usize,
    is_primary: bool,
}

/// For each file, where its mutants are once they are woven in.
type Places<'a> = BTreeMap<&'a str, Vec<(Range<usize>, usize)>>;

impl Scratch {
    pub fn new(repository: &Path) -> Result<Self> {
        let mut git = Command::new("git");
        git.args(["ls-files", "--cached", "--others", "--exclude-standard"]);
        let listed = String::from_utf8(git.current_dir(repository).output()?.stdout)?;
        let files = listed.lines().filter(|it| repository.join(it).is_file());
        Ok(Self {
            repository: repository.into(),
            files: files.map(String::from).collect(),
            copy: repository.join("target/mutants"),
        })
    }

    pub fn read(&self, file: &str) -> Result<String> {
        fs::read_to_string(self.repository.join(file)).context(file.to_owned())
    }

    /// Builds the `trial` program, and says which of `mutants` compile.
    pub fn build(&self, mutants: &[Mutant]) -> Result<(PathBuf, BTreeSet<usize>)> {
        let mut viable: BTreeSet<usize> = (0..mutants.len()).collect();
        self.fill(mutants)?;
        loop {
            let mut places = Places::new();
            for file in BTreeSet::from_iter(mutants.iter().map(|it| &*it.file)) {
                let numbered = viable.iter().map(|&number| (number, &mutants[number]));
                let here: Vec<_> = numbered.filter(|(_, it)| it.file == file).collect();
                let path = format!("{ENGINE}{file}");
                let (woven, spans) = weave(&self.read(&path)?, &here);
                self.write(&path, woven.as_bytes())?;
                let numbers = here.iter().map(|&(number, _)| number);
                places.insert(file, spans.into_iter().zip(numbers).collect());
            }
            let refused = self.refused(&places)?;
            if refused.is_empty() {
                break;
            }
            viable = &viable - &refused;
        }
        let built = self
            .cargo("build -p treefall --no-default-features --features engines --bin trial")
            .status()?;
        ensure!(built.success(), "the mutants did not build");
        Ok((self.copy.join("target/debug/trial"), viable))
    }

    /// Copies all but the files that have mutants, and grafts on the switch and the program.
    fn fill(&self, mutants: &[Mutant]) -> Result<()> {
        for file in &self.files {
            let mut bytes = fs::read(self.repository.join(file))?;
            match file.strip_prefix(ENGINE) {
                Some(file) if mutants.iter().any(|it| it.file == file) => continue,
                Some("lib.rs") => bytes.extend(b"pub mod mutant;\n"),
                _ => {}
            }
            self.write(file, &bytes)?;
        }
        self.write("engine/src/mutant.rs", include_bytes!("../graft/switch.rs"))?;
        self.write("sim/src/bin/trial.rs", include_bytes!("../graft/trial.rs"))?;
        #[cfg(unix)]
        if !self.copy.join("sim/scenarios").exists() {
            std::os::unix::fs::symlink("../scenarios", self.copy.join("sim/scenarios"))?;
        }
        Ok(())
    }

    /// Leaves an unchanged file alone, so that cargo does too.
    fn write(&self, file: &str, bytes: &[u8]) -> Result<()> {
        let path = self.copy.join(file);
        if fs::read(&path).ok().as_deref() != Some(bytes) {
            fs::create_dir_all(path.parent().unwrap_or(&self.copy))?;
            fs::write(path, bytes)?;
        }
        Ok(())
    }

    /// For each of the compiler's errors, the innermost mutant around it.
    fn refused(&self, places: &Places<'_>) -> Result<BTreeSet<usize>> {
        let check = "check -p treefall-engine --features planted-bugs --message-format json";
        let output = self.cargo(check).stderr(Stdio::null()).output()?;
        let around = |span: &Span| {
            let places = places.get(span.file_name.strip_prefix(ENGINE)?)?.iter();
            let around = places.filter(|(place, _)| place.contains(&span.byte_start));
            Some(around.min_by_key(|(place, _)| place.len())?.1)
        };
        let (mut refused, mut errors) = (BTreeSet::new(), String::new());
        for line in String::from_utf8(output.stdout)?.lines() {
            if let Ok(CargoLine { mut message }) = serde_json::from_str(line)
                && message.level == "error"
            {
                message.spans.sort_by_key(|span| !span.is_primary);
                refused.extend(message.spans.iter().find_map(around));
                errors += &message.rendered;
            }
        }
        let is_explained = output.status.success() || !refused.is_empty();
        ensure!(is_explained, "no mutant explains this:\n{errors}");
        Ok(refused)
    }

    fn cargo(&self, arguments: &str) -> Command {
        let mut cargo = Command::new("cargo");
        cargo.args(arguments.split(' ')).current_dir(&self.copy);
        cargo.env("CARGO_TARGET_DIR", self.copy.join("target"));
        cargo.env("CARGO_PROFILE_DEV_DEBUG", "false");
        cargo.env("CARGO_PROFILE_DEV_OPT_LEVEL", "2");
        cargo.env("RUSTFLAGS", "--cap-lints=allow");
        cargo
    }
}
