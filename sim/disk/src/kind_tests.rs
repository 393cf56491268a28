//! What each kind of disk can leave, and links, renamed directories and modes.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Result};

use crate::DiskKind::{self, Btrfs, Ext4, Kill, Posix, Xfs};
use crate::fault::{Fate, Keep, Survival};
use crate::{File, Medium, SimDisk};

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
fn every_file_system_can_lose_the_data_of_a_file_that_replaces_another() {
    let replace = |disk: &SimDisk| disk.write("g", "new").and(disk.rename("g", "f"));
    let on = |kind| outcomes(kind, replace, |disk| text(disk, "f"));
    assert_eq!(on(Kill), ["new"]);
    for (kind, zeros) in [(Ext4, true), (Xfs, false), (Btrfs, false), (Posix, true)] {
        let expected = [&[""][..], &["0"][..usize::from(zeros)], &["new", "old"]].concat();
        assert_eq!(on(kind), expected, "{kind}");
    }
}

#[test]
fn names_reach_real_disks_in_order_but_for_those_that_btrfs_has_logged() {
    fn create_and_remove(disk: &SimDisk) -> Result<()> {
        disk.create("a")
            .and(disk.create("b"))
            .and(disk.remove_file("f"))
    }
    for kind in [Ext4, Xfs, Btrfs] {
        assert_eq!(
            outcomes(kind, create_and_remove, names),
            ["ab", "abf", "af", "f"]
        );
    }
    assert_eq!(outcomes(Posix, create_and_remove, names).len(), 8);
    let after_a_sync = |disk: &SimDisk| disk.sync_dir(".").and(create_and_remove(disk));
    assert_eq!(outcomes(Btrfs, after_a_sync, names).len(), 8);
}

#[test]
fn a_sync_commits_a_journal_only_as_far_as_its_own_file_needs() {
    fn write_between(disk: &SimDisk, offset: u64) -> Result<()> {
        let file = disk.create("a").and(open(disk, "f"))?;
        file.write_all_at(b"new", offset)
            .and(disk.create("b"))
            .and(file.sync_all())
    }
    for kind in [Ext4, Xfs] {
        assert_eq!(
            outcomes(kind, |disk| write_between(disk, 3), names),
            ["abf", "af"]
        );
        assert_eq!(
            outcomes(kind, |disk| write_between(disk, 0), names),
            ["abf", "af", "f"]
        );
    }
    assert_eq!(
        outcomes(Btrfs, |disk| write_between(disk, 3), names),
        ["abf", "af", "f"]
    );
}

#[test]
fn a_real_disk_makes_the_name_of_a_new_file_durable_with_the_file() {
    let on = |kind| outcomes(kind, |disk| disk.create("a")?.sync_data(), names);
    assert_eq!([Ext4, Xfs, Btrfs].map(on), [["af"]; 3]);
    assert_eq!(on(Posix), ["af", "f"]);
}

#[test]
fn an_append_can_end_in_zeros_but_on_xfs() {
    let append = |disk: &SimDisk| {
        let bytes = [vec![b'a'; 4093], vec![b'b'; 4096]].concat();
        open(disk, "f")?.write_all_at(&bytes, 3)
    };
    let on = |kind| outcomes(kind, append, |disk| text(disk, "f"));
    assert_eq!(on(Xfs), ["old", "old0b", "olda", "oldab"]);
    assert_eq!(on(Btrfs), ["old", "old0b", "olda", "olda0", "oldab"]);
    assert!(on(Ext4).contains(&"old0".to_owned()));
}

#[test]
fn a_cut_can_leave_its_zeros_without_its_length_or_on_btrfs_the_other_way_round() {
    let cut = |disk: &SimDisk| open(disk, "f")?.set_len(1);
    let on = |kind| outcomes(kind, cut, |disk| text(disk, "f"));
    assert_eq!([Ext4, Xfs, Posix].map(on), [["o", "o0", "old"]; 3]);
    assert_eq!(on(Btrfs), ["o", "old"]);
    let grow_again = |disk: &SimDisk| {
        let file = open(disk, "f")?;
        file.set_len(1).and(file.sync_all()).and(file.set_len(3))
    };
    let on = |kind| outcomes(kind, grow_again, |disk| text(disk, "f"));
    assert_eq!([Ext4, Xfs].map(on), [["o", "o0"]; 2]);
    assert_eq!([Btrfs, Posix].map(on), [["o", "o0", "old"]; 2]);
}

#[test]
fn a_file_that_has_moved_can_keep_both_names_until_both_folders_are_synced() {
    fn moved(disk: &SimDisk) -> Result<()> {
        disk.create_dir("d").and(disk.sync_dir("."))?;
        disk.rename("f", "d/f").and(disk.sync_dir("d"))
    }
    assert_eq!(
        [Ext4, Xfs].map(|kind| outcomes(kind, moved, names)),
        [["d"]; 2]
    );
    assert_eq!(
        [Btrfs, Posix].map(|kind| outcomes(kind, moved, names)),
        [["d", "df"]; 2]
    );
    assert_eq!(
        outcomes(Posix, |disk| moved(disk).and(disk.sync_dir(".")), names),
        ["d"]
    );
}

#[test]
fn what_a_sync_seldom_leaves_comes_last_in_a_list_of_fates() {
    for kind in [Ext4, Posix] {
        let disk = SimDisk::new();
        disk.set_kind(kind);
        let act = || {
            disk.create_dir("d")
                .and(disk.write("f", "old"))
                .and(disk.write("t", "new"))?;
            open(&disk, "f")?.sync_all().and(disk.sync_dir("."))?;
            match kind {
                Ext4 => disk.rename("t", "f").and(disk.sync_dir("."))?,
                _ => open(&disk, "t")?
                    .sync_all()
                    .and(disk.rename("t", "d/t"))
                    .and(disk.sync_dir("d"))?,
            }
            disk.create("a").and(disk.create("b"))
        };
        act().unwrap();
        let keep = Keep::Listed(vec![Fate::Kept, Fate::Lost]);
        disk.lose_power(&Survival {
            keep,
            ..Survival::default()
        });
        assert_eq!(names(&disk), "adf");
        assert_eq!(text(&disk, if kind == Ext4 { "f" } else { "d/t" }), "new");
    }
}

#[test]
fn ext4_writes_a_sector_with_all_that_it_holds() {
    let overwrite = |disk: &SimDisk| {
        let file = open(disk, "f")?;
        file.write_all_at(b"A", 0).and(file.write_all_at(b"B", 1))
    };
    let on = |kind| outcomes(kind, overwrite, |disk| text(disk, "f"));
    assert_eq!(on(Ext4), ["ABd", "Ald", "old"]);
    assert_eq!(on(Posix), ["ABd", "Ald", "oBd", "old"]);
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
    assert_eq!(outcomes(Posix, act, look), ["-old", "old-"]);
}

#[test]
fn a_mode_is_durable_after_a_full_sync_only() {
    fn closed(disk: &SimDisk) -> Result<File> {
        disk.set_mode("f", 0o600).and(open(disk, "f"))
    }
    let on_posix = |act| {
        outcomes(Posix, act, |disk| {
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
