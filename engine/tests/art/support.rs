//! What the tests share.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use tempfile::TempDir;
use treefall_engine::art::{Art, Entry, Options, Range};
use treefall_engine::store::{FileOptions, MemoryStore};
use treefall_engine::vfs::{LockMode, OpenMode, OsVfs, Vfs, VfsFile};
use treefall_engine::{Result, Volume};

pub type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn contents(art: &Art) -> Contents {
    let pair = |entry: Result<Entry>| match entry.unwrap() {
        Entry::Key { key, value } => (key, value),
        entry => panic!("a listing without a delimiter gave {entry:?}"),
    };
    art.range().into_iter().map(pair).collect()
}

pub fn names(range: Range) -> Vec<String> {
    let name = |entry: Result<Entry>| String::from_utf8_lossy(entry.unwrap().name()).into_owned();
    range.into_iter().map(name).collect()
}

pub fn tiny() -> Options {
    Options::new().frame_bytes(128)
}

/// A tree on a store in memory.
pub fn stored(options: Options) -> (Volume, Art) {
    let volume = Volume::with_store(MemoryStore::new()).unwrap();
    let art = Art::open_in(&volume, "art", options).unwrap();
    (volume, art)
}

pub fn path_key(number: u32) -> String {
    format!("bucket{}/dir{:02}/file{number:05}", number % 3, number % 31)
}

/// Runs `work` on `workers` threads, and each of `watchers` over and over until they are done.
pub fn race(workers: u32, work: impl Fn(u32) + Sync, watchers: &[&(dyn Fn() + Sync)]) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for watcher in watchers {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    watcher();
                    thread::yield_now();
                }
            });
        }
        let work = &work;
        let workers = Vec::from_iter((0..workers).map(|worker| scope.spawn(move || work(worker))));
        let results = Vec::from_iter(workers.into_iter().map(|worker| worker.join()));
        done.store(true, SeqCst);
        assert!(results.iter().all(|result| result.is_ok()));
    });
}

pub fn number(value: Option<&[u8]>) -> u32 {
    value.map_or(0, |value| u32::from_le_bytes(value.try_into().unwrap()))
}

/// Holds up each sync of `file` until the second channel has a message or is closed.
pub fn stall(scratch: &Scratch, file: &'static str) -> (mpsc::Receiver<()>, mpsc::Sender<()>) {
    let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel());
    let released = Mutex::new(released);
    scratch.watch(move |name, call| {
        if (name, call) == (file, "sync") {
            let _ = arrive.send(());
            let _ = released.lock().unwrap().recv();
        }
        Ok(())
    });
    (arrived, release)
}

/// A place for a tree, whose calls to the file system a test can watch and fail.
pub struct Scratch {
    _parent: TempDir,
    pub path: PathBuf,
    watcher: Watcher,
}

/// Gets the name of the file and that of the call, ahead of the call.
type Watch = dyn Fn(&str, &str) -> io::Result<()> + Send + Sync;

#[derive(Clone, Default)]
struct Watcher(Arc<Mutex<Option<Arc<Watch>>>>);

impl Scratch {
    pub fn new() -> Self {
        let parent = tempfile::tempdir().unwrap();
        Self {
            path: parent.path().join("tree"),
            _parent: parent,
            watcher: Watcher::default(),
        }
    }

    pub fn open(&self, options: Options) -> Result<Art> {
        self.open_with(options, FileOptions::new())
    }

    pub fn open_with(&self, options: Options, file: FileOptions) -> Result<Art> {
        let file = file.segment_bytes(1024).journal_bytes(2048);
        Art::open_with(&self.path, options.file(file.vfs(self.watcher.clone())))
    }

    pub fn watch(&self, watch: impl Fn(&str, &str) -> io::Result<()> + Send + Sync + 'static) {
        *self.watcher.0.lock().unwrap() = Some(Arc::new(watch));
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("log.treefall")
    }

    pub fn frames(&self) -> PathBuf {
        self.path.join("frames.treefall")
    }

    /// The files as a process that died now would leave them.
    pub fn copy(&self) -> Self {
        Self::holding(self.files())
    }

    pub fn files(&self) -> [Vec<u8>; 2] {
        [self.frames(), self.log()].map(|path| std::fs::read(path).unwrap())
    }

    pub fn holding([frames, log]: [impl AsRef<[u8]>; 2]) -> Self {
        let scratch = Self::new();
        std::fs::create_dir(&scratch.path).unwrap();
        std::fs::write(scratch.frames(), frames).unwrap();
        std::fs::write(scratch.log(), log).unwrap();
        scratch
    }
}

impl Watcher {
    fn see(&self, file: &str, call: &str) -> io::Result<()> {
        let watch = self.0.lock().unwrap().clone();
        watch.map_or(Ok(()), |watch| watch(file, call))
    }
}

/// It never really syncs, since no test here cuts the power.
impl Vfs for Watcher {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn VfsFile>> {
        let name = path.file_name().unwrap().to_string_lossy();
        Ok(Box::new(Watched {
            file: OsVfs.open(path, mode)?,
            name: name.split('.').next().unwrap().to_owned(),
            watcher: self.clone(),
        }))
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsVfs.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        OsVfs.remove(path)
    }
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsVfs.create_dir(path)
    }
    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        OsVfs.list(directory)
    }
    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

struct Watched {
    file: Box<dyn VfsFile>,
    name: String,
    watcher: Watcher,
}

impl VfsFile for Watched {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.watcher.see(&self.name, "read")?;
        self.file.read_exact_at(buffer, offset)
    }
    /// A write that fails has happened all the same, which is the worst that it can do.
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        self.watcher.see(&self.name, "write")
    }
    fn length(&self) -> io::Result<u64> {
        self.file.length()
    }
    fn set_length(&self, length: u64) -> io::Result<()> {
        self.file.set_length(length)
    }
    fn sync(&self) -> io::Result<()> {
        self.watcher.see(&self.name, "sync")
    }
    fn try_lock(&self, mode: LockMode) -> io::Result<bool> {
        self.file.try_lock(mode)
    }
}
