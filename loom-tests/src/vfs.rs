//! A file system in memory that can say what a power failure would leave.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use treefall_engine::vfs::{LockMode, OpenMode, Vfs, VfsFile};

/// Names are durable at once, and bytes when they are synced. Clones share the files.
#[derive(Clone, Default)]
pub struct MemoryVfs(Arc<Mutex<BTreeMap<PathBuf, File>>>);

#[derive(Clone, Default)]
struct File {
    bytes: Arc<Mutex<Vec<u8>>>,
    synced: Arc<Mutex<Vec<u8>>>,
}

impl MemoryVfs {
    /// Another file system, with only what was synced.
    pub fn after_power_failure(&self) -> Self {
        let survivor = |(path, file): (&PathBuf, &File)| {
            let copy = || Arc::new(Mutex::new(file.synced.lock().unwrap().clone()));
            let (bytes, synced) = (copy(), copy());
            (path.clone(), File { bytes, synced })
        };
        Self(Arc::new(Mutex::new(
            self.0.lock().unwrap().iter().map(survivor).collect(),
        )))
    }
}

impl Vfs for MemoryVfs {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn VfsFile>> {
        let mut files = self.0.lock().unwrap();
        if mode == OpenMode::Create {
            files.entry(path.to_owned()).or_default();
        }
        Ok(Box::new(
            files.get(path).ok_or(ErrorKind::NotFound)?.clone(),
        ))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut files = self.0.lock().unwrap();
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        Ok(self
            .0
            .lock()
            .unwrap()
            .remove(path)
            .map(drop)
            .ok_or(ErrorKind::NotFound)?)
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let files = self.0.lock().unwrap();
        Ok(files
            .keys()
            .filter_map(|path| Some(path.strip_prefix(directory).ok()?.into()))
            .collect())
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

impl VfsFile for File {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let bytes = self.bytes.lock().unwrap();
        let span = offset as usize..offset as usize + buffer.len();
        buffer.copy_from_slice(bytes.get(span).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_all_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let end = offset + data.len() as u64;
        self.set_length(self.length()?.max(end))?;
        self.bytes.lock().unwrap()[offset as usize..end as usize].copy_from_slice(data);
        Ok(())
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.bytes.lock().unwrap().len() as u64)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.bytes.lock().unwrap().resize(length as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.synced
            .lock()
            .unwrap()
            .clone_from(&self.bytes.lock().unwrap());
        Ok(())
    }

    fn try_lock(&self, _: LockMode) -> io::Result<bool> {
        Ok(true)
    }
}
