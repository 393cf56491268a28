//! The engines on real file systems, which these tests make and mount. They need root, loop devices,
//! and `mkfs` for ext4, XFS and Btrfs:
//!
//! ```sh
//! cargo test -p treefall-engine-tests --test disk -- --ignored mounted
//! ```

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use treefall_engine::Result;

use crate::copy_on_write::loses_nothing;
use crate::escape::{Escape, Then, Values};
use crate::reopening::grows_after_reopening;
use crate::small_disk::{KIB, MIB, Rules, SmallDisk};
use crate::support::ENGINES;

/// A file system that is unmounted and removed when this is dropped.
struct Mounted(TempDir);

fn run(command: &mut Command) {
    let output = command.output();
    let succeeded = output.as_ref().is_ok_and(|output| output.status.success());
    assert!(succeeded, "{command:?}: {output:?}");
}

impl Mounted {
    fn new(file_system: &str, bytes: u64) -> Self {
        let mounted = Self(tempfile::tempdir().unwrap());
        fs::create_dir(mounted.root()).unwrap();
        let (mut mount, image) = (Command::new("mount"), mounted.0.path().join("image"));
        if file_system == "tmpfs" {
            mount.args(["-t", "tmpfs", "-o", &format!("size={bytes}"), "tmpfs"]);
        } else {
            File::create(&image).unwrap().set_len(bytes).unwrap();
            run(Command::new(format!("mkfs.{file_system}")).arg(&image));
            mount.args(["-o", "loop"]).arg(&image);
        }
        run(mount.arg(mounted.root()));
        mounted
    }

    /// The smallest XFS and Btrfs are far larger than a test needs.
    fn with_free(file_system: &str, free_bytes: u64) -> Self {
        let mounted = Self::new(file_system, 300 * MIB);
        let kept = mounted.set_aside("kept", free_bytes);
        mounted.disk().fill(&mounted.root().join("ballast"));
        mounted.remove(&kept);
        mounted
    }

    fn root(&self) -> PathBuf {
        self.0.path().join("root")
    }

    fn disk(&self) -> SmallDisk {
        SmallDisk::within(&self.root(), u64::MAX, Rules::Real)
    }

    fn set_aside(&self, name: &str, bytes: u64) -> PathBuf {
        let (path, length) = (self.root().join(name), bytes.to_string());
        run(Command::new("fallocate").args(["-l", &length]).arg(&path));
        path
    }

    /// The room is free when this returns, although XFS and Btrfs free it in the background.
    fn remove(&self, path: &Path) {
        File::create(path).unwrap().sync_all().unwrap();
        run(Command::new("sync").arg("-f").arg(self.root()));
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(self.root()).status();
    }
}

fn each_engine_escapes(mounted: impl Fn() -> Mounted, values: &[Values]) {
    for kind in ENGINES {
        for (&values, then) in values
            .iter()
            .flat_map(|it| Then::ALL.map(|then| (it, then)))
        {
            let (mounted, escape) = (mounted(), Escape::new(kind, values));
            let stored = Escape { then, ..escape }.run(&mounted.disk());
            assert!(stored.unwrap() > 0, "{escape:?}");
        }
    }
}

const VALUES: [Values; 2] = [Values::Of(3000), Values::Of(300_000)];

#[test]
#[ignore = "needs root"]
fn tmpfs_is_filled_and_emptied() {
    for bytes in [512 * KIB, 2 * MIB, 3 * MIB] {
        each_engine_escapes(|| Mounted::new("tmpfs", bytes), &[Values::Of(3000)]);
    }
}

#[test]
#[ignore = "needs root"]
fn ext4_is_filled_and_emptied() {
    each_engine_escapes(|| Mounted::new("ext4", 6 * MIB), &VALUES);
}

#[test]
#[ignore = "needs root"]
fn xfs_is_filled_and_emptied() {
    each_engine_escapes(|| Mounted::with_free("xfs", 5 * MIB), &VALUES);
}

#[test]
#[ignore = "needs root"]
fn btrfs_is_filled_and_emptied_in_a_folder_without_copy_on_write() {
    let mounted = || {
        let mounted = Mounted::with_free("btrfs", 5 * MIB);
        run(Command::new("chattr").arg("+C").arg(mounted.root()));
        mounted
    };
    each_engine_escapes(mounted, &VALUES);
}

#[test]
#[ignore = "needs root"]
fn a_store_that_takes_most_of_xfs_grows_after_reopening() -> Result<()> {
    for kind in ENGINES {
        let mounted = Mounted::new("xfs", 360 * MIB);
        grows_after_reopening(kind, &mounted.disk(), 160)?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn a_full_btrfs_loses_nothing() -> Result<()> {
    for kind in ENGINES {
        for (bytes, reopens) in [(3000, true), (3000, false), (100_000, true)] {
            let mounted = Mounted::with_free("btrfs", 25 * MIB);
            let other = mounted.set_aside("other", 20 * MIB);
            let make_room = || mounted.remove(&other);
            loses_nothing(kind, &mounted.disk(), bytes, reopens, make_room)?;
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn a_store_with_a_reflinked_copy_on_a_full_xfs_loses_nothing() -> Result<()> {
    for kind in ENGINES {
        for (free_bytes, reopens) in [(64 * KIB, true), (MIB, true), (MIB, false)] {
            let mounted = Mounted::new("xfs", 300 * MIB);
            let disk = mounted.disk();
            grows_after_reopening(kind, &disk, 4)?;
            let (store, copy) = (disk.path("store"), disk.path("copy"));
            run(Command::new("cp")
                .args(["-r", "--reflink=always"])
                .args([&store, &copy]));
            let kept = mounted.set_aside("kept", free_bytes);
            let other = disk.fill_up();
            mounted.remove(&kept);
            loses_nothing(kind, &disk, 3000, reopens, || mounted.remove(&other))?;
            let copied = kind.open_at(&copy, disk.options())?.keys()?;
            assert_eq!(copied, Vec::from_iter(0..2200));
        }
    }
    Ok(())
}
