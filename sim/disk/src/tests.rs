//! Each fault of the disk, one at a time.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fault::Fate::{self, Kept, Lost, Torn};
use crate::fault::{Effect, Fault, FaultKind, Keep, Survival};
use crate::image::Image;
use crate::{File, Injector, Medium, SimDisk};

/// A disk with the durable file `f`.
fn disk_with(contents: &[u8]) -> (SimDisk, Injector, File) {
    let injector = Injector::logging();
    let disk = SimDisk::with_injector(injector.clone(), 1);
    let file = disk.create("f").unwrap();
    file.write_all_at(contents, 0).unwrap();
    file.sync_all().unwrap();
    disk.sync_dir(".").unwrap();
    injector.take_log();
    (disk, injector, file)
}

fn fates(fates: &[Fate]) -> Survival {
    Survival {
        keep: Keep::Listed(fates.to_vec()),
        ..Survival::default()
    }
}

#[test]
fn an_image_is_a_vector_and_its_clones_stay_as_they_were() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let (mut image, mut model) = (Image::default(), Vec::new());
    let mut versions = Vec::new();
    for round in 0..300 {
        let offset = rng.random_range(0..(10 + round * 1000));
        if rng.random_range(0..4) == 0 {
            image.set_length(offset as u64);
            model.resize(offset, 0);
        } else {
            let bytes = vec![round as u8; rng.random_range(1..9000)];
            image.write(&bytes, offset as u64);
            model.resize(model.len().max(offset + bytes.len()), 0);
            model[offset..offset + bytes.len()].copy_from_slice(&bytes);
        }
        versions.push((image.clone(), model.clone()));
    }
    for (image, model) in versions {
        let mut bytes = vec![1; model.len() + 5];
        assert_eq!(image.read(&mut bytes, 0), model.len());
        assert!(bytes[..model.len()] == model);
    }
}

#[test]
fn a_huge_file_costs_only_what_is_written() {
    let (disk, _, file) = disk_with(b"");
    file.write_all_at(b"far", 1 << 62).unwrap();
    file.set_len((1 << 62) + 2).unwrap();
    disk.lose_power(&fates(&[Kept, Kept]));
    let mut bytes = [1; 4];
    let read = disk.open("f").unwrap().read_at(&mut bytes, (1 << 62) - 1);
    assert_eq!(&bytes[..read.unwrap()], b"\0fa");
}

#[test]
fn unsynced_writes_meet_their_fates_independently() {
    let (disk, injector, file) = disk_with(b"........");
    file.write_all_at(b"aa", 0).unwrap();
    file.write_all_at(b"bb", 2).unwrap();
    disk.create("g").unwrap();
    file.write_all_at(b"cc", 4).unwrap();
    injector.take_log();
    disk.lose_power(&fates(&[Lost, Kept, Lost, Torn]));
    assert_eq!(
        injector.take_log(),
        [
            "* unsynced write 0..2 of f vanished",
            "* unsynced write 2..4 of f survived",
            "* unsynced create g vanished",
            "* unsynced write 4..6 of f tore",
        ]
    );
    assert_eq!(disk.read("f").unwrap(), b"..bbc...");
    assert!(!disk.exists("g").unwrap());
    assert!(file.sync_all().is_err(), "the handle died in the crash");
}

#[test]
fn a_length_is_lost_while_a_later_write_survives() {
    let (disk, _, file) = disk_with(b"..");
    file.set_len(100).unwrap();
    file.write_all_at(b"a", 0).unwrap();
    disk.lose_power(&fates(&[Lost, Kept]));
    assert_eq!(disk.read("f").unwrap(), b"a.");
}

#[test]
fn seeded_crashes_tear_only_at_the_atomic_unit() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..300 {
        let disk = SimDisk::with_atomic_unit(4);
        let file = disk.create("f").unwrap();
        disk.sync_dir("/").unwrap();
        file.write_all_at(b"aaaabbbb", 0).unwrap();
        disk.crash(seed);
        outcomes.insert(String::from_utf8(disk.read("f").unwrap()).unwrap());
    }
    let zeros = "\0\0\0\0\0\0\0\0";
    let possible = [
        "",
        zeros,
        "\0\0\0\0bbbb",
        "aaaa",
        "aaaa\0\0\0\0",
        "aaaabbbb",
    ];
    assert_eq!(Vec::from_iter(outcomes), possible);
}

#[test]
fn names_revert_until_their_own_directory_is_synced() {
    let (disk, _, _) = disk_with(b"old");
    disk.create_dir("d").unwrap();
    disk.create("d/inner").unwrap();
    disk.sync_dir("d").unwrap();
    disk.rename("f", "g").unwrap();
    disk.remove_file("g").unwrap();
    disk.lose_power(&Survival::default());
    assert_eq!(disk.read_dir("").unwrap(), [std::path::Path::new("f")]);
    assert_eq!(disk.read("f").unwrap(), b"old");
    disk.create_dir("d").unwrap();
    assert!(!disk.exists("d/inner").unwrap());
}

#[test]
fn a_name_is_reused_only_after_the_rename_that_freed_it() {
    let (disk, _, _) = disk_with(b"old");
    disk.rename("f", "f.1").unwrap();
    disk.write("f", b"new").unwrap();
    disk.lose_power(&fates(&[Lost, Kept, Lost]));
    assert_eq!(disk.read("f.1").unwrap(), b"old");
    assert_eq!(disk.read("f").unwrap(), b"");
}

#[test]
fn what_a_failed_sync_drops_stays_readable_but_never_becomes_durable() {
    for forget in [SimDisk::drop_cache, |disk: &SimDisk| disk.crash(0)] {
        let (disk, injector, file) = disk_with(b"...");
        file.write_all_at(b"a", 0).unwrap();
        file.write_all_at(b"b", 1).unwrap();
        let fault = Fault {
            keep: Keep::Listed(vec![Lost, Kept]),
            ..Fault::new(FaultKind::SyncError)
        };
        injector.arm(&[fault], 0);
        assert!(file.sync_data().is_err());
        file.write_all_at(b"c", 2).unwrap();
        file.sync_data().unwrap();
        assert_eq!(disk.read("f").unwrap(), b"abc");
        forget(&disk);
        assert_eq!(disk.read("f").unwrap(), b".bc");
    }
}

#[test]
fn a_short_write_succeeds_and_the_rest_of_it_fails() {
    let (disk, injector, file) = disk_with(b"..");
    injector.arm(&[Fault::new(FaultKind::ShortWrite)], 0);
    assert_eq!(file.write_at(b"ab", 0).unwrap(), 1);
    assert!(file.write_at(b"b", 1).is_err());
    assert_eq!(disk.read("f").unwrap(), b"a.");
    file.write_all_at(b"b", 1).unwrap();
}

#[test]
fn a_full_disk_has_room_again_later() {
    let (_, injector, file) = disk_with(b"");
    let fault = Fault {
        repeat: 1,
        ..Fault::new(FaultKind::NoSpace)
    };
    injector.arm(&[fault], 0);
    for refused in [file.write_all_at(b"a", 0), file.set_len(9)] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::StorageFull);
    }
    file.write_all_at(b"a", 0).unwrap();
    let count = injector.with_record(|record| record.effects[Effect::NoSpace]);
    assert_eq!(count, 2);
}

#[test]
fn a_kill_frees_locks_and_keeps_the_cache_unsynced() {
    let (disk, _, file) = disk_with(b".");
    file.try_lock().unwrap();
    file.write_all_at(b"a", 0).unwrap();
    disk.kill();
    disk.open("f").unwrap().try_lock().unwrap();
    assert_eq!(disk.read("f").unwrap(), b"a");
    disk.lose_power(&Survival::default());
    assert_eq!(disk.read("f").unwrap(), b".");
}

#[test]
fn a_write_that_lands_early_does_not_overtake_an_earlier_one() {
    for (survival, expected) in [(fates(&[Lost]), b".b"), (fates(&[Kept]), b"ab")] {
        let (disk, _, file) = disk_with(b"..");
        file.write_all_at(b"aa", 0).unwrap();
        file.write_all_at(b"b", 1).unwrap();
        disk.write_back(1);
        disk.lose_power(&survival);
        assert_eq!(disk.read("f").unwrap(), expected);
    }
}

#[test]
fn damage_is_an_overlay_that_a_fork_lacks_and_a_write_clears() {
    let (disk, injector, file) = disk_with(&[0; 64]);
    disk.rot(5);
    let flipped = |bytes: Vec<u8>| bytes.iter().map(|byte| byte.count_ones()).sum::<u32>();
    assert_eq!(flipped(disk.read("f").unwrap()), 1);
    assert_eq!(flipped(disk.fork().read("f").unwrap()), 0);
    file.write_all_at(&[0; 64], 0).unwrap();
    assert!(!disk.is_damaged());

    injector.arm(&[Fault::new(FaultKind::MisdirectedWrite)], 0);
    file.write_all_at(&[1], 0).unwrap();
    assert_eq!(flipped(disk.read("f").unwrap()), 2);
    disk.heal();
    assert_eq!(flipped(disk.read("f").unwrap()), 1);
}

#[test]
fn a_halted_disk_fails_every_call_until_it_restarts() {
    let disk = SimDisk::new();
    disk.halt_after(1);
    let file = disk.create("f").unwrap();
    assert!(file.write_all_at(b"a", 0).is_err() && disk.open("f").is_err());
    disk.kill();
    assert_eq!(disk.read("f").unwrap(), b"");
}

#[test]
fn a_capacity_counts_written_blocks_and_lasts_until_some_are_given_back() -> std::io::Result<()> {
    let disk = SimDisk::new();
    let is_full =
        |result: std::io::Result<()>| result.is_err_and(|it| it.kind() == ErrorKind::StorageFull);
    disk.set_capacity(Some(2048));
    let (sparse, other) = (disk.create("sparse")?, disk.create("other")?);
    sparse.set_len(1 << 20)?;
    sparse.write_all_at(b"ab", 1023)?;
    assert_eq!(disk.used_bytes(), 1024);
    assert_eq!(other.write_at(&[1; 5000], 0)?, 1024);
    assert!(is_full(other.write_all_at(b"c", 1024)) && is_full(sparse.allocate(0, 1024)));
    sparse.write_all_at(&[2; 1024], 512)?;

    disk.remove_file("other")?;
    assert!(is_full(sparse.write_all_at(b"d", 0)));
    drop(other);
    sparse.allocate(0, 2048)?;
    assert_eq!(disk.read("sparse")?[511..513], [0, 2]);
    sparse.sync_all().and(disk.sync_dir("."))?;
    disk.crash(0);
    assert!(is_full(disk.write("new", "e")));
    disk.write("sparse", "f").and(disk.write("new", "e"))
}
