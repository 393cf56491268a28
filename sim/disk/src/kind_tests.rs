//! What each kind of disk can leave, and links, renamed directories and modes.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Result};

use crate::{DiskKind, File, SimDisk};

/// Each thing that `look` finds after a crash that follows `act`, on a disk with the durable `f`.
fn outcomes(
    kind: DiskKind,
    act: fn(&SimDisk) -> Result<()>,
    look: fn(&SimDisk) -> String,
) -> Vec<String> {
    let crashed = |seed| {
        let disk = SimDisk::with_atomic_unit(512);
        disk.write("f", "old").and(open(&disk, "f")?.sync_all())?;
        disk.sync_dir(".")?;
        disk.set_kind(kind);
        act(&disk).map(|()| disk.crash(seed)).map(|()| look(&disk))
    };
    let found: Result<BTreeSet<_>> = (0..1500).map(crashed).collect();
    found.unwrap().into_iter().collect()
}

fn open(disk: &SimDisk, name: &str) -> Result<File> {
    File::options().write(true).open(disk, name)
}

/// With `-` for a file that is not there, `0` for a zero, and each run of one byte as one.
fn text(disk: &SimDisk, name: &str) -> String {
    let mut bytes = disk.read(name).unwrap_or(b"-".into());
    bytes.dedup();
    String::from_utf8(bytes).unwrap().replace('\0', "0")
}

fn names(disk: &SimDisk) -> String {
    let names = disk.read_dir("").unwrap().into_iter();
    names.map(|name| name.display().to_string()).collect()
}

#[test]
fn only_posix_loses_the_data_of_a_file_that_replaces_another() {
    let replace = |disk: &SimDisk| disk.write("g", "new").and(disk.rename("g", "f"));
    let on = |kind| outcomes(kind, replace, |disk| text(disk, "f"));
    assert_eq!(on(DiskKind::Kill), ["new"]);
    assert_eq!(on(DiskKind::Ext4), ["new", "old"]);
    assert_eq!(on(DiskKind::Posix), ["", "0", "new", "old"]);
    let publish = |disk: &SimDisk| disk.write("g", "new").and(disk.rename("g", "h"));
    assert_eq!(
        outcomes(DiskKind::Ext4, publish, |disk| text(disk, "h")),
        ["", "-", "new"]
    );
}

#[test]
fn names_reach_ext4_in_order() {
    let act = |disk: &SimDisk| {
        disk.create("a")
            .and(disk.create("b"))
            .and(disk.remove_file("f"))
    };
    assert_eq!(
        outcomes(DiskKind::Ext4, act, names),
        ["ab", "abf", "af", "f"]
    );
    assert_eq!(outcomes(DiskKind::Posix, act, names).len(), 8);
}

#[test]
fn a_sync_commits_the_journal_of_ext4_only_if_it_has_something_for_it() {
    fn overwritten(disk: &SimDisk) -> Result<File> {
        let file = disk.create("a").and(open(disk, "f"))?;
        file.write_all_at(b"new", 0).map(|()| file)
    }
    let on_ext4 = |act| outcomes(DiskKind::Ext4, act, names);
    assert_eq!(on_ext4(|disk| overwritten(disk)?.sync_all()), ["af"]);
    assert_eq!(on_ext4(|disk| overwritten(disk)?.sync_data()), ["af", "f"]);
    assert_eq!(
        on_ext4(|disk| disk.create("a").and(open(disk, "f")?.sync_all())),
        ["af", "f"]
    );
    assert_eq!(
        outcomes(DiskKind::Posix, |disk| overwritten(disk)?.sync_all(), names),
        ["af", "f"]
    );
}

#[test]
fn appends_survive_on_ext4_as_a_prefix() {
    let append = |disk: &SimDisk| {
        let file = open(disk, "f")?;
        file.write_all_at(&[b'a'; 509], 3)?;
        file.write_all_at(&[[b'b'; 512], [b'c'; 512]].concat(), 512)
    };
    let on = |kind| outcomes(kind, append, |disk| text(disk, "f"));
    assert_eq!(on(DiskKind::Ext4), ["old", "olda", "oldab", "oldabc"]);
    assert!(on(DiskKind::Posix).contains(&"old0c".to_owned()));
}

#[test]
fn ext4_writes_a_sector_with_all_that_it_holds() {
    let overwrite = |disk: &SimDisk| {
        let file = open(disk, "f")?;
        file.write_all_at(b"A", 0).and(file.write_all_at(b"B", 1))
    };
    let on = |kind| outcomes(kind, overwrite, |disk| text(disk, "f"));
    assert_eq!(on(DiskKind::Ext4), ["ABd", "Ald", "old"]);
    assert_eq!(on(DiskKind::Posix), ["ABd", "Ald", "oBd", "old"]);
}

#[test]
fn a_renamed_directory_takes_what_is_in_it_either_way() {
    let act = |disk: &SimDisk| {
        disk.create_dir("d").and(disk.sync_dir("."))?;
        disk.rename("d", "e")
            .and(disk.hard_link("f", "e/g"))
            .and(disk.sync_dir("e"))
    };
    let look = |disk: &SimDisk| text(disk, "d/g") + &text(disk, "e/g");
    assert_eq!(outcomes(DiskKind::Posix, act, look), ["-old", "old-"]);
}

#[test]
fn a_mode_is_durable_after_a_full_sync_only() {
    fn closed(disk: &SimDisk) -> Result<File> {
        disk.set_mode("f", 0o600).and(open(disk, "f"))
    }
    let on_posix = |act| {
        outcomes(DiskKind::Posix, act, |disk| {
            format!("{:o}", disk.metadata("f").unwrap().mode())
        })
    };
    assert_eq!(on_posix(|disk| closed(disk)?.sync_data()), ["600", "644"]);
    assert_eq!(on_posix(|disk| closed(disk)?.sync_all()), ["600"]);
}

#[test]
fn links_lead_where_they_would_on_a_real_disk() -> Result<()> {
    let disk = SimDisk::new();
    let refusal = |result: Result<()>| result.unwrap_err().kind();
    disk.create_dir_all("a/b")?;
    disk.symlink("a/b", "inner")
        .and(disk.symlink("../f", "a/b/up"))?;
    disk.write("inner/up", "one")
        .and(disk.hard_link("a/f", "g"))?;
    disk.write("g", "two").and(disk.remove_file("g"))?;
    assert_eq!(disk.read("a/f")?, b"two");
    assert!(disk.metadata("inner")?.is_dir() && disk.symlink_metadata("inner")?.is_symlink());
    assert_eq!(disk.read_link("inner/up")?, std::path::Path::new("../f"));
    assert_eq!(
        refusal(disk.rename("a", "inner/c")),
        ErrorKind::InvalidInput
    );
    assert_eq!(refusal(disk.rename("a/b", "a/f")), ErrorKind::NotADirectory);
    assert_eq!(
        refusal(disk.hard_link("a", "h")),
        ErrorKind::PermissionDenied
    );
    assert_eq!(
        refusal(disk.symlink("x", "inner")),
        ErrorKind::AlreadyExists
    );
    disk.symlink("loop", "loop")?;
    assert!(disk.read("loop").is_err());
    Ok(())
}
