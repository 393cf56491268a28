//! A real file system on a loop device, whose power can fail.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use treefall_disk::DiskKind;

use crate::model::Contents;
use crate::program::{Disturbance, FILES, FOLDERS, Step, bytes};

/// These start a commit of btrfs, and wait for it.
const BTRFS_IOC_START_SYNC: libc::Ioctl = 0x8008_9418_u32 as _;
const BTRFS_IOC_WAIT_SYNC: libc::Ioctl = 0x4008_9416;

pub struct Device {
    pub kind: DiskKind,
    home: TempDir,
}

impl Device {
    pub fn new(kind: DiskKind) -> Self {
        // SAFETY: it takes no pointer.
        unsafe { libc::umask(0o022) };
        let home = tempfile::tempdir_in("/dev/shm").unwrap();
        let device = Self { kind, home };
        // A small ext4 would otherwise get blocks of 1 KiB, and be initialised in the background.
        let options = match kind {
            DiskKind::Ext4 => "-b 4096 -E lazy_itable_init=0",
            _ => "",
        };
        device.sh(&format!(
            "mkdir outer live copy && truncate -s 2G outer.image && mkfs.xfs -q outer.image &&
             mount -o loop outer.image outer && truncate -s 320M outer/image &&
             mkfs.{kind} -q {options} outer/image && mount -o loop outer/image live"
        ));
        device
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn command(&self, words: &[&str]) {
        let ran = Command::new(words[0])
            .args(&words[1..])
            .current_dir(&self.home)
            .output()
            .unwrap();
        assert!(ran.status.success(), "{words:?}: {ran:?}");
    }

    fn sh(&self, script: &str) {
        self.command(&["sh", "-c", script]);
    }

    /// Runs `script` in a new folder, and returns what a power failure at its end leaves there.
    pub fn crash_after(&self, script: &[(Step, Vec<Disturbance>)]) -> Contents {
        self.run(script)
            .unwrap_or_else(|error| panic!("{error}: {script:?}"));
        let options = if self.kind == DiskKind::Xfs {
            "loop,nouuid"
        } else {
            "loop"
        };
        self.command(&[
            "mount",
            "-n",
            "-t",
            self.kind.into(),
            "-o",
            options,
            "outer/copy",
            "copy",
        ]);
        let mut contents = Contents::default();
        for (name, path) in below(&self.path("copy/work")) {
            let bytes = path.is_file().then(|| fs::read(&path).unwrap());
            let mode = path.metadata().unwrap().permissions().mode();
            contents.add(name, mode, &bytes.unwrap_or_default());
        }
        self.command(&["umount", "-n", "copy"]);
        fs::remove_file(self.path("outer/copy"))
            .and(fs::remove_dir_all(self.path("live/work")))
            .unwrap();
        contents
    }

    fn run(&self, script: &[(Step, Vec<Disturbance>)]) -> io::Result<()> {
        let work = self.path("live/work");
        (FOLDERS.iter()).try_for_each(|it| fs::create_dir_all(work.join(it)))?;
        (FILES.iter())
            .try_for_each(|&(name, length)| fs::write(work.join(name), vec![b'A'; length]))?;
        let mut other = File::create(self.path("live/other"))?;
        let (image, copy) = (
            File::open(self.path("outer/image"))?,
            File::create(self.path("outer/copy"))?,
        );
        // SAFETY: it takes no pointer.
        checked(unsafe { libc::syncfs(other.as_raw_fd()) })?;
        for (index, (step, disturbances)) in script.iter().enumerate() {
            make(step, index, &work)?;
            (disturbances.iter()).try_for_each(|&it| self.disturb(it, &work, &mut other))?;
        }
        // SAFETY: it takes no pointer.
        checked(unsafe { libc::ioctl(copy.as_raw_fd(), libc::FICLONE, image.as_raw_fd()) })
    }

    fn disturb(&self, disturbance: Disturbance, work: &Path, other: &mut File) -> io::Result<()> {
        match disturbance {
            Disturbance::Commit if self.kind == DiskKind::Btrfs => {
                let mut number = 0u64;
                [BTRFS_IOC_START_SYNC, BTRFS_IOC_WAIT_SYNC]
                    .into_iter()
                    .try_for_each(|request| {
                        // SAFETY: each reads or writes one `u64`.
                        checked(unsafe { libc::ioctl(other.as_raw_fd(), request, &raw mut number) })
                    })
            }
            // A change of mode has no data to wait for, so the commit can overtake writes that are under way.
            Disturbance::Commit => other
                .set_permissions(Permissions::from_mode(0o640))
                .and(other.sync_all()),
            Disturbance::OtherSync => other.write_all(b"more").and(other.sync_all()),
            Disturbance::WriteOut { page, waits } => {
                let (offset, count) = page.map_or((0, 0), |page| (page as i64 * 4096, 4096));
                let flags = libc::SYNC_FILE_RANGE_WRITE
                    | (libc::SYNC_FILE_RANGE_WAIT_AFTER * u32::from(waits));
                for (_, path) in below(work).into_iter().filter(|(_, path)| path.is_file()) {
                    let file = File::open(path)?;
                    // SAFETY: it takes no pointer.
                    checked(unsafe {
                        libc::sync_file_range(file.as_raw_fd(), offset, count, flags)
                    })?;
                }
                Ok(())
            }
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.sh("umount copy; umount live; umount -l outer; true");
    }
}

fn make(step: &Step, index: usize, work: &Path) -> io::Result<()> {
    let path = |name| work.join(name);
    let open = |name| File::options().write(true).open(path(name));
    match *step {
        Step::Put(file, count) => fs::write(path(file), bytes(index, count)),
        Step::Append(file, count) => File::options()
            .append(true)
            .open(path(file))?
            .write_all(&bytes(index, count)),
        Step::Write {
            file,
            offset,
            count,
        } => open(file)?.write_all_at(&bytes(index, count), offset),
        Step::Resize(file, length) => open(file)?.set_len(length),
        Step::Allocate(file, end) => {
            let file = open(file)?;
            // SAFETY: it takes no pointer.
            checked(unsafe { libc::fallocate(file.as_raw_fd(), 0, 0, end as i64) })
        }
        Step::Chmod(file) => fs::set_permissions(path(file), Permissions::from_mode(0o600)),
        Step::Link(from, to) => fs::hard_link(path(from), path(to)),
        Step::Rename(from, to) => fs::rename(path(from), path(to)),
        Step::Remove(file) => fs::remove_file(path(file)),
        Step::MakeFolder(name) => fs::create_dir(path(name)),
        Step::Sync(name) => File::open(path(name))?.sync_all(),
        Step::SyncData(name) => File::open(path(name))?.sync_data(),
    }
}

/// All that is at any depth in `folder`, by its name there and by its path.
fn below(folder: &Path) -> Vec<(String, PathBuf)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (name, path) = (entry.file_name().into_string().unwrap(), entry.path());
        if path.is_dir() {
            found.extend(
                below(&path)
                    .into_iter()
                    .map(|(inner, path)| (format!("{name}/{inner}"), path)),
            );
        }
        found.push((name, path));
    }
    found
}

fn checked(result: libc::c_int) -> io::Result<()> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
