//! `check`: verifies a real store file.

use serde::Serialize;
use treefall_engine::store::FileStore;
use treefall_engine::{Error as EngineError, Volume, VolumeReport};

use super::args::CheckFile;
use super::{Verdict, say, say_json};
use crate::Error;
use crate::report::grouped;

#[derive(Serialize)]
struct Checked {
    sound: bool,
    /// What is wrong with a file that is not sound.
    #[serde(skip_serializing_if = "Option::is_none")]
    damage: Option<String>,
    #[serde(flatten)]
    contents: Option<Contents>,
}

#[derive(Serialize)]
struct Contents {
    roots: Vec<RootRow>,
    objects: u64,
    live_bytes: u64,
    free_bytes: u64,
    total_bytes: u64,
    discarded_commit: bool,
    header_needs_repair: bool,
}

#[derive(Serialize)]
struct RootRow {
    name: String,
    kind: String,
    entries: u64,
}

/// Damage fails the check. A file that is no store of ours, or cannot be read, is bad input.
pub(super) fn check(args: &CheckFile) -> Result<Verdict, Error> {
    let (contents, damage) = match Volume::verify_file(&FileStore::new(&args.file)) {
        Ok(report) => (Some(Contents::from(report)), None),
        Err(error) if EngineError::is_corruption(&error) => (None, Some(error.to_string())),
        Err(error) => return Err(Error::new(error.to_string()).in_file(&args.file)),
    };
    let checked = Checked {
        sound: damage.is_none(),
        damage,
        contents,
    };
    if args.json {
        say_json(&checked);
    } else {
        say(format_args!(
            "{}: {}\n",
            args.file.display(),
            checked.damage.as_deref().unwrap_or("sound")
        ));
        checked.contents.iter().for_each(Contents::print);
    }
    Ok(if checked.sound {
        Verdict::Held
    } else {
        Verdict::Failed
    })
}

impl From<VolumeReport> for Contents {
    fn from(VolumeReport { roots, file, .. }: VolumeReport) -> Self {
        let roots = roots.into_iter().map(|(name, root)| RootRow {
            name,
            kind: root.kind().to_string(),
            entries: root.entries(),
        });
        Self {
            roots: roots.collect(),
            objects: file.usage.objects,
            live_bytes: file.usage.live_bytes,
            free_bytes: file.usage.free_bytes,
            total_bytes: file.usage.total_bytes,
            discarded_commit: file.discarded_commit,
            header_needs_repair: file.header_needs_repair,
        }
    }
}

impl Contents {
    fn print(&self) {
        for RootRow {
            name,
            kind,
            entries,
        } in &self.roots
        {
            say(format_args!(
                "  root {name:?}: {kind}, {} entries\n",
                grouped(*entries)
            ));
        }
        let [objects, live, free, total] = [
            self.objects,
            self.live_bytes,
            self.free_bytes,
            self.total_bytes,
        ]
        .map(grouped);
        say(format_args!(
            "  {objects} objects; {live} bytes live and {free} free, of {total}\n"
        ));
        if self.discarded_commit {
            say(
                "  The newest commit is incomplete or damaged. Opening will go back to the one before.\n",
            );
        }
        if self.header_needs_repair {
            say("  One copy of the header is behind or damaged. Opening will write it again.\n");
        }
    }
}
