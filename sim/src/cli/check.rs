//! `check`: verifies a real store file, or a radix tree's directory.

use std::fmt;
use std::path::Path;

use serde::{Serialize, Serializer};
use treefall_core::report::grouped;
use treefall_disk::Error;
use treefall_engine::art::{self, Art};
use treefall_engine::store::{FileReport, FileStore};
use treefall_engine::{Error as EngineError, RootKind, Volume, VolumeReport, xtree};

use super::args::CheckFile;
use super::{Exit, say, say_json};

/// The version of what `--json` prints.
const VERSION: u32 = 1;

#[derive(Serialize)]
struct Checked {
    version: u32,
    sound: bool,
    /// What is wrong with a file that is not sound.
    #[serde(skip_serializing_if = "Option::is_none")]
    damage: Option<String>,
    #[serde(flatten)]
    contents: Option<StoreSummary>,
}

#[derive(Serialize)]
struct StoreSummary {
    roots: Vec<RootRow>,
    objects: u64,
    live_bytes: u64,
    free_bytes: u64,
    total_bytes: u64,
    discarded_commit: bool,
    header_needs_repair: bool,
    /// For a radix tree: how many records of its log are newer than its checkpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    log_records: Option<u64>,
}

#[derive(Serialize)]
struct RootRow {
    name: String,
    #[serde(serialize_with = "kind_name")]
    kind: RootKind,
    entries: u64,
    #[serde(flatten)]
    spatial: Option<Spatial>,
}

/// Scripts rely on these, while the words that a person is shown may change.
fn kind_name<S: Serializer>(kind: &RootKind, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(match kind {
        RootKind::TreapMap => "treap-map",
        RootKind::TreapSet => "treap-set",
        RootKind::Art => "art",
        RootKind::XTree => "xtree",
        _ => "unknown",
    })
}

/// What is known of an X-tree beyond that.
#[derive(Serialize)]
struct Spatial {
    dimensions: usize,
    height: u32,
    supernodes: u64,
}

/// Damage fails the check. A file that is no store of ours, or cannot be read, is bad input.
pub(super) fn check(args: &CheckFile) -> Result<Exit, Error> {
    let verified = match args.file.is_dir() {
        true => Art::verify(&args.file, art::Options::new()).map(StoreSummary::from),
        false => verify_volume(&args.file),
    };
    let (contents, damage) = match verified {
        Ok(contents) => (Some(contents), None),
        Err(error) if EngineError::is_corruption(&error) => (None, Some(error.to_string())),
        Err(error) => return Err(Error::new(error.to_string()).in_file(&args.file)),
    };
    let checked = Checked {
        version: VERSION,
        sound: damage.is_none(),
        damage,
        contents,
    };
    if args.json {
        say_json(&checked);
    } else {
        let verdict = checked.damage.as_deref().unwrap_or("sound");
        say(format_args!("{}: {verdict}\n", args.file.display()));
        checked.contents.iter().for_each(say);
    }
    Ok(if checked.sound {
        Exit::Held
    } else {
        Exit::Failed
    })
}

fn verify_volume(path: &Path) -> Result<StoreSummary, EngineError> {
    let VolumeReport { roots, file, .. } = Volume::verify_file(&FileStore::new(path))?;
    let volume = Volume::open_read_only(path)?;
    let mut rows = Vec::new();
    for (name, root) in roots {
        let report = (root.kind() == RootKind::XTree).then(|| xtree::verify(&volume, &name));
        rows.push(RootRow {
            name,
            kind: root.kind(),
            entries: root.entries(),
            spatial: report.transpose()?.map(|report| Spatial {
                dimensions: report.dimensions,
                height: report.height,
                supernodes: report.supernodes,
            }),
        });
    }
    Ok(StoreSummary::new(rows, file))
}

impl From<art::Report> for StoreSummary {
    fn from(report: art::Report) -> Self {
        let root = RootRow {
            name: "art".to_owned(),
            kind: RootKind::Art,
            entries: report.keys,
            spatial: None,
        };
        Self {
            discarded_commit: report.discarded_commit,
            log_records: Some(report.log_records),
            ..Self::new(vec![root], report.file)
        }
    }
}

impl StoreSummary {
    fn new(roots: Vec<RootRow>, file: FileReport) -> Self {
        Self {
            roots,
            log_records: None,
            objects: file.usage.objects,
            live_bytes: file.usage.live_bytes,
            free_bytes: file.usage.free_bytes,
            total_bytes: file.usage.total_bytes,
            discarded_commit: file.discarded_commit,
            header_needs_repair: file.header_needs_repair,
        }
    }
}

impl fmt::Display for StoreSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for root in &self.roots {
            let (name, entries) = (&root.name, grouped(root.entries));
            writeln!(f, "  root {name:?}: {}, {entries} entries", root.kind)?;
            if let Some(it) = &root.spatial {
                write!(f, "    dimensions: {}, ", it.dimensions)?;
                writeln!(f, "height: {}, supernodes: {}", it.height, it.supernodes)?;
            }
        }
        let bytes = [self.live_bytes, self.free_bytes, self.total_bytes];
        let [live, free, total] = bytes.map(grouped);
        write!(f, "  {} objects; ", grouped(self.objects))?;
        writeln!(f, "{live} bytes live and {free} free, of {total}")?;
        if let Some(count) = self.log_records.map(grouped) {
            writeln!(f, "  {count} records in the log since the last checkpoint")?;
        }
        if self.discarded_commit {
            write!(f, "  The newest commit is incomplete or damaged. ")?;
            writeln!(f, "Opening will go back to the one before.")?;
        }
        if self.header_needs_repair {
            write!(f, "  One copy of the header is behind or damaged. ")?;
            writeln!(f, "Opening will write it again.")?;
        }
        Ok(())
    }
}
