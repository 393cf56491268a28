//! Notes which names, lengths and bytes of a crash state a check reads.
//!
//! A file is known by the name that it had when the check began, wherever the check moves it. A file or
//! a name that the check has made tells nothing of the state. Where in doubt, more counts as read.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use treefall_disk::model::{FileReads, Name, Reads};

use super::Identity;
use super::sys::Tid;
use super::syscall::{Access, Fd, Offset, Place, Target};

/// As many as the kernel follows.
const LINKS_MAX: usize = 40;
const SCRIPT_HEAD_BYTES: u64 = 256;
const HELD_FILES_MAX: usize = 64;

pub(crate) struct Watcher {
    reads: Reads,
    known: HashMap<Identity, Known>,
    /// Files that the check removes are held open, so that no new file takes the identity of one.
    held: Vec<File>,
    /// The cuts that are in the kernel.
    cutting: HashMap<Tid, (Identity, u64)>,
    proc_device: u64,
    is_blind: bool,
}

/// A file of the state.
struct Known {
    /// `None` for the run's output.
    name: Option<Name>,
    /// The check has cut it to this length.
    cut: Option<u64>,
    /// The last thread to read it at the position of a descriptor.
    reader: Option<Tid>,
}

impl Known {
    fn new(name: Option<Name>) -> Self {
        Self {
            name,
            cut: None,
            reader: None,
        }
    }
}

impl Watcher {
    pub(crate) fn new(folder: &Path, output: &Path) -> io::Result<Self> {
        let (folder, output) = (fs::metadata(folder)?, fs::metadata(output)?);
        let mut reads = Reads::default();
        reads.names.insert(Name::default(), FileReads::default());
        Ok(Self {
            reads,
            known: HashMap::from([
                (Identity::of(&folder), Known::new(Some(Name::default()))),
                (Identity::of(&output), Known::new(None)),
            ]),
            held: Vec::new(),
            cutting: HashMap::new(),
            proc_device: fs::metadata("/proc")?.dev(),
            is_blind: false,
        })
    }

    /// `None` if the check may have read more.
    pub(crate) fn into_reads(self) -> Option<Reads> {
        (!self.is_blind).then_some(self.reads)
    }

    pub(super) fn go_blind(&mut self) {
        self.is_blind = true;
    }

    /// Notes what a call can learn. Returns whether its [result](Self::leave) is wanted.
    pub(super) fn enter(&mut self, tid: Tid, accesses: Vec<Access>) -> bool {
        for access in accesses {
            if !self.is_blind {
                self.note(tid, access);
            }
        }
        self.cutting.contains_key(&tid)
    }

    pub(super) fn leave(&mut self, tid: Tid, has_succeeded: bool) {
        if let Some((identity, length)) = self.cutting.remove(&tid).filter(|_| has_succeeded) {
            (self.known.entry(identity))
                .and_modify(|it| it.cut = Some(length.min(it.cut.unwrap_or(length))));
        }
    }

    pub(super) fn forget(&mut self, tid: Tid) {
        self.cutting.remove(&tid);
        self.known
            .values_mut()
            .for_each(|it| _ = it.reader.take_if(|it| *it == tid));
    }

    fn note(&mut self, tid: Tid, access: Access) -> Option<()> {
        match access {
            Access::Find(place) => drop(self.find(tid, Target::Named(place))),
            Access::Describe(target) | Access::Measure(target) => {
                let (_, real) = self.find(tid, target)?;
                let (known, reads) = self.reads_of(&real)?;
                reads.length |= known.cut.is_none() && real.is_file();
                reads.link_count |= matches!(access, Access::Describe(_)) && real.is_file();
            }
            Access::Read(fd, offset, source) => {
                let (_, real) = self.find(tid, Target::Open(fd))?;
                let (known, _) = self.reads_of(&real)?;
                let start = match offset {
                    Offset::Given(offset) => Some(offset),
                    // Another thread may be moving the same position.
                    _ if known.reader.replace(tid).is_some_and(|it| it != tid) => None,
                    _ => tid.opened(fd).map(|it| it.position),
                };
                let count = tid
                    .buffers(source)?
                    .iter()
                    .fold(0, |sum, it| it.1.saturating_add(sum));
                self.note_bytes(
                    &real,
                    start.map_or(0..u64::MAX, |it| it..it.saturating_add(count)),
                );
            }
            Access::ReadAll(target) => {
                let (_, real) = self.find(tid, target)?;
                self.note_bytes(&real, 0..u64::MAX);
            }
            Access::Execute(place) => {
                let mut program = self.find(tid, Target::Named(place));
                for _ in 0..LINKS_MAX {
                    let (path, real) = program?;
                    self.note_bytes(&real, 0..u64::MAX)?;
                    program = self.walk(tid, Fd(libc::AT_FDCWD), &interpreter_of(&path)?);
                }
            }
            Access::List(fd) => {
                let (_, real) = self.find(tid, Target::Open(fd))?;
                self.reads_of(&real)?.1.listing = true;
            }
            Access::Unlink(place) => {
                let (path, real) = self.find(tid, Target::Named(place))?;
                self.reads_of(&real)?.1.listing |= real.is_dir();
                let held = File::options()
                    .read(true)
                    .custom_flags(libc::O_PATH)
                    .open(path);
                self.held
                    .extend(held.ok().filter(|_| self.held.len() < HELD_FILES_MAX));
            }
            Access::Cut(target, length) => {
                let (_, real) = self.find(tid, target)?;
                self.reads_of(&real)?;
                self.cutting.insert(tid, (Identity::of(&real), length));
            }
            Access::FindSocket(address) => {
                let family = tid.read_word(address)? as libc::sa_family_t;
                let place = Place {
                    from: Fd(libc::AT_FDCWD),
                    path: address + size_of_val(&family) as u64,
                };
                (family == libc::AF_UNIX as libc::sa_family_t)
                    .then(|| self.find(tid, Target::Named(place)));
            }
            Access::Unknown => self.go_blind(),
        }
        Some(())
    }

    fn reads_of(&mut self, real: &Metadata) -> Option<(&mut Known, &mut FileReads)> {
        let known = self.known.get_mut(&Identity::of(real))?;
        let reads = match &known.name {
            Some(name) => self.reads.names.get_mut(name)?,
            None => &mut self.reads.output,
        };
        Some((known, reads))
    }

    fn note_bytes(&mut self, real: &Metadata, span: Range<u64>) -> Option<()> {
        let (known, reads) = self.reads_of(real).filter(|_| real.is_file())?;
        reads.add_bytes(span.start..span.end.min(known.cut.unwrap_or(u64::MAX)));
        Some(())
    }

    /// The file that `tid` means by `target`, and a path by which this process reaches it.
    fn find(&mut self, tid: Tid, target: Target) -> Option<(PathBuf, Metadata)> {
        match target {
            Target::Open(from) | Target::Named(Place { from, path: 0 }) => {
                self.walk(tid, from, "".as_ref())
            }
            Target::Named(Place { from, path }) => {
                let path = tid.read_path(path);
                self.is_blind |= path.is_none();
                self.walk(tid, from, &path?)
            }
        }
    }

    /// Follows `path` as the kernel would, through every link, and notes each name on the way.
    fn walk(&mut self, tid: Tid, from: Fd, path: &Path) -> Option<(PathBuf, Metadata)> {
        let root = || PathBuf::from(format!("/proc/{}/root", tid.0));
        let parts = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
        let (mut rest, mut links) = (parts(path), 0..LINKS_MAX);
        let mut at = match rest.pop_if(|part| part == "/") {
            Some(_) => root(),
            None => tid.path_to(Target::Open(from)),
        };
        // A process that has made itself undumpable keeps all of this to itself.
        let start = fs::metadata(&at)
            .inspect_err(|it| self.is_blind |= it.kind() == ErrorKind::PermissionDenied);
        let mut here = start.ok()?;
        while let Some(part) = rest.pop() {
            match part.as_bytes() {
                b"/" => at = root().join("."),
                b"self" | b"thread-self" if here.dev() == self.proc_device => {
                    at.push(tid.0.to_string())
                }
                _ => at.push(&part),
            }
            let real = fs::symlink_metadata(&at).ok();
            if !matches!(part.as_bytes(), b"/" | b"." | b"..") {
                self.note_lookup(&here, part.as_bytes(), real.as_ref());
            }
            match real? {
                // Whatever is at its other end may be asked to read the folder.
                real if real.file_type().is_fifo()
                    && !self.known.contains_key(&Identity::of(&here)) =>
                {
                    self.go_blind();
                    return None;
                }
                real if !real.is_symlink() => here = real,
                real if real.dev() == self.proc_device => here = fs::metadata(&at).ok()?,
                _ => {
                    links.next()?;
                    rest.extend(parts(&fs::read_link(&at).ok()?));
                    at.pop();
                }
            }
        }
        Some((at, here))
    }

    /// The first lookup of a name finds what the state had there, since any change takes a lookup too.
    fn note_lookup(
        &mut self,
        directory: &Metadata,
        part: &[u8],
        found: Option<&Metadata>,
    ) -> Option<()> {
        let name = self
            .known
            .get(&Identity::of(directory))?
            .name
            .as_ref()?
            .join(part);
        if !self.reads.names.contains_key(&name) {
            self.reads.names.insert(name.clone(), FileReads::default());
            self.known
                .entry(Identity::of(found?))
                .or_insert(Known::new(Some(name)));
        }
        Some(())
    }
}

/// What the kernel would start for the script at `path`.
fn interpreter_of(path: &Path) -> Option<PathBuf> {
    let mut head = Vec::new();
    File::open(path)
        .ok()?
        .take(SCRIPT_HEAD_BYTES)
        .read_to_end(&mut head)
        .ok()?;
    let mut words = head
        .strip_prefix(b"#!")?
        .trim_ascii_start()
        .split(u8::is_ascii_whitespace);
    Some(OsString::from_vec(words.next()?.to_vec()).into())
}
