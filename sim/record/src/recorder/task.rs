//! What `/proc` and its memory say of a stopped thread.
//!
//! Asking each time spares the recorder from following descriptors through `dup`, `fork`, `exec` and
//! sockets.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use libc::c_int;

use super::arch::WAITS_FOR_CHILD;
use super::sys::Tid;
use super::syscall::{Fd, Place, Source, Target};

const PATH_BYTES_MAX: usize = libc::PATH_MAX as usize;
const BUFFERS_MAX: u64 = libc::UIO_MAXIOV as u64;

/// So many files of `/proc` stay open.
const KEPT_FILES_MAX: usize = 8;

/// A file of a thread in `/proc` that is read at many of its calls.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Report {
    Descriptor(c_int),
    Call,
}

thread_local! {
    /// Each read of one gives the state at that moment, and fails once its thread or its descriptor is
    /// gone. So keeping it open saves finding it, and nothing can be stale. The newest is last.
    static KEPT_FILES: RefCell<Vec<(Tid, Report, File)>> = const { RefCell::new(Vec::new()) };
}

/// The state of an open file.
pub(super) struct Opened {
    pub position: u64,
    pub flags: c_int,
}

/// A stretch of a file in a process's memory.
pub(super) struct Mapping {
    pub addresses: Range<u64>,
    pub offset: u64,
    pub is_shared: bool,
    pub is_code: bool,
    pub inode: u64,
    pub path: PathBuf,
}

impl Tid {
    pub(super) fn read_word(self, address: u64) -> Option<u64> {
        let mut word = [0; 8];
        (self.read_memory(address, &mut word) == word.len()).then(|| u64::from_ne_bytes(word))
    }

    /// `None` if its memory cannot be read there.
    pub(super) fn read_path(self, address: u64) -> Option<PathBuf> {
        let mut bytes = [0; PATH_BYTES_MAX];
        let count = self.read_memory(address, &mut bytes);
        let path = bytes
            .split(|&byte| byte == 0)
            .next()
            .filter(|_| count > 0)?;
        Some(OsStr::from_bytes(path).into())
    }

    /// As much of a report as fits in `buffer`.
    fn report(self, report: Report, buffer: &mut [u8]) -> Option<&str> {
        let count = KEPT_FILES.with_borrow_mut(|kept| {
            if let Some(index) = kept.iter().position(|it| (it.0, it.1) == (self, report)) {
                match kept[index].2.read_at(buffer, 0) {
                    Ok(count) => return Some(count),
                    Err(_) => drop(kept.remove(index)),
                }
            }
            let file = File::open(match report {
                Report::Descriptor(fd) => format!("/proc/{}/fdinfo/{fd}", self.0),
                Report::Call => format!("/proc/{}/syscall", self.0),
            })
            .ok()?;
            let count = file.read_at(buffer, 0).ok()?;
            kept.drain(..kept.len().saturating_sub(KEPT_FILES_MAX - 1));
            kept.push((self, report, file));
            Some(count)
        })?;
        str::from_utf8(&buffer[..count]).ok()
    }

    /// A field of its status in `/proc`.
    fn field(self, name: &str) -> Option<String> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).ok()?;
        Some(
            status
                .lines()
                .find_map(|line| line.strip_prefix(name))?
                .trim()
                .to_owned(),
        )
    }

    /// The first thread of its process.
    pub(super) fn process(self) -> Option<Self> {
        self.field("Tgid:")?.parse().ok().map(Self)
    }

    pub(super) fn parent(self) -> Option<Self> {
        self.field("PPid:")?.parse().ok().map(Self)
    }

    /// Whether it has work to do now, and is not asleep. One that has stopped or ended, and waits for its
    /// tracer, counts too.
    pub(super) fn is_busy(self) -> bool {
        // A thread's state says that it sleeps all the while that it looks for a reason not to, as when
        // `wait4` reaps a child. The report of its call has no number unless it is really off its core.
        if (self.report(Report::Call, &mut [0; 16])).is_some_and(|it| it.starts_with("running")) {
            return true;
        }
        let stat = fs::read(format!("/proc/{}/stat", self.0)).unwrap_or_default();
        let after_name = stat.rsplit(|&byte| byte == b')').next().unwrap_or_default();
        matches!(after_name.get(1), Some(b'R' | b'D' | b't' | b'Z'))
    }

    pub(super) fn waits_for_child(self) -> bool {
        (self.report(Report::Call, &mut [0; 16]))
            .and_then(|call| call.split(' ').next()?.parse().ok())
            .is_some_and(|it| WAITS_FOR_CHILD.contains(&it))
    }

    /// Whether `signal` is in this set of its status, such as `SigBlk:`.
    pub(super) fn has_signal_in(self, set: &str, signal: c_int) -> bool {
        let mask = self
            .field(set)
            .and_then(|it| u64::from_str_radix(&it, 16).ok());
        mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
    }

    /// A path by which this process reaches what the thread means by `target`.
    pub(super) fn path_to(self, target: Target) -> PathBuf {
        let own = |part: &str| PathBuf::from(format!("/proc/{}/{part}", self.0));
        let Place { from, path } = match target {
            Target::Open(Fd(libc::AT_FDCWD)) => return own("cwd"),
            Target::Open(Fd(fd)) => return own(&format!("fd/{fd}")),
            Target::Named(place) => place,
        };
        let path = &self.read_path(path).unwrap_or_default();
        let aliases = [
            ("/proc/self", ""),
            ("/proc/thread-self", ""),
            ("/dev/fd", "fd"),
            ("/dev/stdin", "fd/0"),
            ("/dev/stdout", "fd/1"),
            ("/dev/stderr", "fd/2"),
            ("/", "root"),
        ];
        let mut aliases = aliases.into_iter();
        let absolute =
            aliases.find_map(|(start, part)| Some((own(part), path.strip_prefix(start).ok()?)));
        let (start, rest) = absolute.unwrap_or_else(|| (self.path_to(Target::Open(from)), path));
        match rest.as_os_str().is_empty() {
            true => start,
            false => start.join(rest),
        }
    }

    pub(super) fn opened(self, Fd(fd): Fd) -> Option<Opened> {
        let mut text = [0; 96];
        let mut words = (self.report(Report::Descriptor(fd), &mut text)?).split_ascii_whitespace();
        Some(Opened {
            position: words.nth(1)?.parse().ok()?,
            flags: c_int::from_str_radix(words.nth(1)?, 8).ok()?,
        })
    }

    /// The address and the length of each buffer of a write, if they are in its memory.
    pub(super) fn buffers(self, source: Source) -> Option<Vec<(u64, u64)>> {
        match source {
            Source::Buffer { address, count } => Some(vec![(address, count)]),
            Source::Buffers { address, count } => {
                let mut table = vec![0; 16 * count.min(BUFFERS_MAX) as usize];
                self.read_memory(address, &mut table);
                let words =
                    Vec::from_iter(table.as_chunks().0.iter().copied().map(u64::from_ne_bytes));
                Some(words.chunks(2).map(|it| (it[0], it[1])).collect())
            }
            Source::File | Source::Pipe => None,
        }
    }

    /// The first `count` bytes of a write, if they are in its memory.
    pub(super) fn bytes_of(self, source: Source, count: usize) -> Option<Arc<[u8]>> {
        let buffers = self.buffers(source)?;
        let (mut shared, mut done) = (Arc::from_iter(std::iter::repeat_n(0, count)), 0);
        let bytes: &mut [u8] = Arc::get_mut(&mut shared)?;
        for (address, length) in buffers {
            let end = count.min(done + length.min(count as u64) as usize);
            if self.read_memory(address, &mut bytes[done..end]) < end - done {
                return None;
            }
            done = end;
        }
        Some(shared)
    }

    /// Whether `signal` has no effect on its process.
    pub(super) fn ignores(self, signal: c_int) -> bool {
        let is_in = |set| self.has_signal_in(set, signal);
        is_in("SigIgn:")
            || matches!(signal, libc::SIGCHLD | libc::SIGURG | libc::SIGWINCH) && !is_in("SigCgt:")
    }

    /// Whether the descriptor that `mapping` was made from was open only for reading.
    pub(super) fn is_read_only(self, Mapping { addresses, .. }: &Mapping) -> bool {
        let link = format!(
            "/proc/{}/map_files/{:x}-{:x}",
            self.0, addresses.start, addresses.end
        );
        fs::symlink_metadata(link).is_ok_and(|it| it.permissions().readonly())
    }

    /// The files that its process has mapped.
    pub(super) fn mappings(self) -> Vec<Mapping> {
        let text = fs::read(format!("/proc/{}/maps", self.0)).unwrap_or_default();
        let lines = text.split(|&byte| byte == b'\n');
        lines.filter_map(Mapping::parse).collect()
    }
}

impl Mapping {
    fn parse(line: &[u8]) -> Option<Self> {
        let (fields, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
        let fields = Vec::from_iter(str::from_utf8(fields).ok()?.split_ascii_whitespace());
        let [addresses, access, offset, _device, inode] = fields[..] else {
            return None;
        };
        let (start, end) = addresses.split_once('-')?;
        let hexadecimal = |digits| u64::from_str_radix(digits, 16).ok();
        Some(Self {
            addresses: hexadecimal(start)?..hexadecimal(end)?,
            offset: hexadecimal(offset)?,
            is_shared: access.contains('s'),
            is_code: access.contains('x'),
            inode: inode.parse().ok()?,
            path: OsStr::from_bytes(path).into(),
        })
    }
}
