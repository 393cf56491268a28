//! What to run, how to check it, and how hard to look.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use treefall_disk::{DiskKind, Error};

use crate::document::Document;
use crate::engine::plan::file;
use crate::engine::plan::limits::parse_time;

/// The version of the recipe format, which is also what a recipe that names none has.
const VERSION: u64 = 1;
const FIELDS: [&str; 14] = [
    "version",
    "title",
    "dir",
    "setup",
    "run",
    "check",
    "disk",
    "atomic-unit",
    "errors",
    "recovery",
    "seed",
    "budget",
    "time",
    "check-timeout",
];
const ATOMIC_UNIT_MAX: u64 = 1 << 30;

#[derive(Clone, Debug)]
#[cfg_attr(not(recorder), allow(dead_code))]
pub struct Recipe {
    pub title: Option<String>,
    /// What the scratch folder starts as a copy of.
    pub dir: Option<PathBuf>,
    pub setup: Option<OsString>,
    pub run: OsString,
    pub check: Option<OsString>,
    /// What the commands know as `$TREEFALL_ORIGIN`.
    pub origin: PathBuf,
    pub disk: DiskKind,
    pub atomic_unit: u64,
    pub errors: bool,
    pub recovery: bool,
    pub seed: u64,
    pub budget: Option<u64>,
    pub time: Option<Duration>,
    pub check_timeout: Duration,
}

impl Recipe {
    pub fn new(run: OsString) -> Self {
        Self {
            title: None,
            dir: None,
            setup: None,
            run,
            check: None,
            origin: ".".into(),
            disk: DiskKind::default(),
            atomic_unit: 512,
            errors: false,
            recovery: false,
            seed: 0,
            budget: None,
            time: None,
            check_timeout: Duration::from_secs(10),
        }
    }

    pub fn load(path: &Path) -> Result<Self, Error> {
        let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
        let parsed = Self::parse(&file::read(path)?, folder.unwrap_or(".".as_ref()));
        parsed.map_err(|error| error.in_file(path))
    }

    fn parse(text: &str, folder: &Path) -> Result<Self, Error> {
        let document = Document::parse(text)?;
        if document.get("steps").is_some() {
            return Err(Error::new(
                "this is a Plan, for the `replay` command, and no recipe",
            ));
        }
        document.field("version", |version: u64| match version {
            1..=VERSION => Ok(()),
            _ => Err(format!(
                "this recipe has version {version}; this release reads {VERSION}"
            )),
        })?;
        document.check_fields(&FIELDS)?;
        let command = |name| document.field(name, |text: String| Ok(OsString::from(text)));
        let time = |name| document.field(name, |text: String| parse_time(&text));
        let run = command("run")?.ok_or_else(|| Error::new("a recipe needs a `run`"))?;
        let defaults = Self::new(run);
        let unit = |bytes: u64| parse_atomic_unit(&bytes.to_string());
        let budget = |states: u64| {
            (states > 0)
                .then_some(states)
                .ok_or("expected 1 or more".to_owned())
        };
        Ok(Self {
            title: document.field("title", Ok)?,
            dir: document.field("dir", |dir: PathBuf| Ok(folder.join(dir)))?,
            setup: command("setup")?,
            check: command("check")?,
            origin: folder.to_owned(),
            disk: document.disk()?.unwrap_or_default(),
            atomic_unit: document
                .field("atomic-unit", unit)?
                .unwrap_or(defaults.atomic_unit),
            errors: document.field("errors", Ok)?.unwrap_or_default(),
            recovery: document.field("recovery", Ok)?.unwrap_or_default(),
            seed: document.field("seed", Ok)?.unwrap_or_default(),
            budget: document.field("budget", budget)?,
            time: time("time")?,
            check_timeout: time("check-timeout")?.unwrap_or(defaults.check_timeout),
            run: defaults.run,
        })
    }
}

pub fn parse_atomic_unit(text: &str) -> Result<u64, String> {
    let bytes = text
        .parse()
        .ok()
        .filter(|it| (1..=ATOMIC_UNIT_MAX).contains(it));
    bytes.ok_or_else(|| format!("expected a number of bytes from 1 to {ATOMIC_UNIT_MAX}"))
}
