//! The shared memory that a command has made. It would outlive a server that is killed.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::Identity;
use super::sys::{self, Tid};

const FOLDER: &str = "/dev/shm";
/// The kernel stamps files and segments by a clock that can lag this far.
const CLOCK_LAG: Duration = Duration::from_millis(10);

/// The kinds of System V object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ipc {
    Memory,
    Semaphores,
    Queue,
}

/// Dropping it removes them.
pub struct Leftovers {
    began: SystemTime,
    files: BTreeSet<PathBuf>,
    /// The keys that were free when the command asked for an object by them.
    keys: BTreeSet<(Ipc, i64)>,
    /// A segment has the id of the process that made it.
    processes: BTreeSet<i64>,
}

impl Default for Leftovers {
    fn default() -> Self {
        Self {
            began: SystemTime::now() - CLOCK_LAG,
            files: BTreeSet::new(),
            keys: BTreeSet::new(),
            processes: BTreeSet::new(),
        }
    }
}

/// The columns of the kernel's tables. Only segments have the last three.
const KEY: usize = 0;
const ID: usize = 1;
const CREATOR: usize = 4;
const ATTACHED: usize = 6;
const CHANGED_AT: usize = 13;

impl Ipc {
    fn table(self) -> Vec<Vec<i64>> {
        let name = match self {
            Self::Memory => "shm",
            Self::Semaphores => "sem",
            Self::Queue => "msg",
        };
        let text = fs::read_to_string(format!("/proc/sysvipc/{name}")).unwrap_or_default();
        let row = |line: &str| {
            line.split_ascii_whitespace()
                .map(|it| it.parse().unwrap_or(-1))
                .collect()
        };
        text.lines().skip(1).map(row).collect()
    }
}

impl Leftovers {
    /// The command is about to give a file the name `path`.
    pub(super) fn note_name(&mut self, path: &Path) -> Option<()> {
        let identity = |path: &Path| fs::metadata(path).ok().map(|it| Identity::of(&it));
        let is_new = fs::symlink_metadata(path).is_err()
            && identity(path.parent()?)? == identity(FOLDER.as_ref())?;
        self.files
            .extend(is_new.then_some(Path::new(FOLDER).join(path.file_name()?)));
        Some(())
    }

    /// `tid` is about to ask for an object that is to be created if it is not there.
    pub(super) fn note_key(&mut self, tid: Tid, kind: Ipc, key: i32) {
        if key == libc::IPC_PRIVATE {
            self.processes
                .extend(tid.process().map(|it| i64::from(it.0)));
        } else if kind.table().iter().all(|row| row[KEY] != key.into()) {
            self.keys.insert((kind, key.into()));
        }
    }

    /// A process of the command that was not traced is about to be killed.
    pub(crate) fn note_victim(&mut self, process: libc::pid_t) {
        self.processes.insert(process.into());
        let mapped = Tid(process).mappings().into_iter().map(|it| it.path);
        let is_new = |path: &PathBuf| {
            fs::metadata(path)
                .and_then(|it| it.created())
                .is_ok_and(|it| it >= self.began)
        };
        let files =
            Vec::from_iter(mapped.filter(|it| it.parent() == Some(FOLDER.as_ref()) && is_new(it)));
        self.files.extend(files);
    }

    /// Returns whether there were any. No process of the command may be left.
    pub fn remove(&mut self) -> bool {
        let files = std::mem::take(&mut self.files).into_iter();
        let mut count = files.filter(|it| fs::remove_file(it).is_ok()).count();
        let (keys, processes) = (
            std::mem::take(&mut self.keys),
            std::mem::take(&mut self.processes),
        );
        let began = self
            .began
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs() as i64;
        for kind in [Ipc::Memory, Ipc::Semaphores, Ipc::Queue] {
            let is_ours = |row: &Vec<i64>| {
                let has_key = keys.contains(&(kind, row[KEY]));
                match kind {
                    Ipc::Memory => {
                        has_key
                            || processes.contains(&row[CREATOR])
                                && row[ATTACHED] == 0
                                && row[CHANGED_AT] >= began
                    }
                    _ => has_key,
                }
            };
            if keys.len() + processes.len() > 0 {
                count += kind
                    .table()
                    .into_iter()
                    .filter(is_ours)
                    .filter(|row| sys::remove_ipc(kind, row[ID] as i32))
                    .count();
            }
        }
        count > 0
    }
}

impl Drop for Leftovers {
    fn drop(&mut self) {
        self.remove();
    }
}
