//! The disks, and the diagnosis, for an engine on the simulated disk.

use treefall::disk::DiskKind;
use treefall::{Campaign, Subject};

use crate::foreign::failure_of;
use crate::support::{Place, assert_has};
use crate::toy::*;

#[test]
fn a_failure_names_its_mildest_disk_and_its_fix_and_a_milder_disk_passes() {
    for (subject, disk, fix, milder) in [
        (
            Subject::of::<Toy<SKIPS_FILE_SYNC>>(),
            "ext4",
            "sync next before renaming it to data",
            Some(DiskKind::Kill),
        ),
        (
            Subject::of::<Toy<SKIPS_DIRECTORY_SYNC>>(),
            "ext4",
            "sync the folder that holds data before the commit returns",
            Some(DiskKind::Kill),
        ),
        (
            Subject::of::<Toy<IGNORES_SYNC_ERROR>>(),
            "kill",
            "when a sync of next fails",
            None,
        ),
        (Subject::of::<Toy<IGNORES_DELETE>>(), "kill", "", None),
    ] {
        let place = Place::new();
        let campaign = |folder| Campaign::new(subject.clone()).regressions(place.path(folder));
        let found = failure_of(campaign("harsh"));
        assert_has(&found, &format!("disk    {disk}"));
        assert_has(&found, fix);
        milder
            .into_iter()
            .for_each(|disk| campaign("mild").disk(disk).seeds(0..100).test());
    }
}

#[test]
fn a_saved_plan_fails_on_the_disk_that_its_finding_names_and_on_no_milder_one() {
    let place = Place::new();
    let failure = &place.json("run --plant move-before-sync", 1)["failures"][0];
    assert_eq!(
        (&failure["disk"], &failure["lost"][0]["call"]),
        (&"ext4".into(), &"write".into()),
        "{failure}"
    );
    assert_eq!(
        failure["fix"],
        "sync treap before writing to it again, each time"
    );
    let file = failure["file"].as_str().unwrap();
    let again = place.run(&format!("replay {file} --disk ext4"), 1);
    assert_has(&again.stdout, "--trace --disk ext4");
    place.run(&format!("replay {file} --disk kill"), 0);
    place.write(
        "mild.toml",
        place
            .read(file)
            .replace("version = 1", "version = 1\ndisk = \"kill\""),
    );
    place.run("replay mild.toml", 0);
    place.run("replay mild.toml --disk posix", 1);
}

#[test]
fn a_bug_that_ext4_forgives_is_said_to_need_posix() {
    let place = Place::new();
    assert_eq!(
        place.json("run --plant skip-directory-sync", 1)["failures"][0]["disk"],
        "posix"
    );
    place.run("run --plant skip-directory-sync --seeds 200 --disk ext4", 0);
}

#[test]
fn a_seed_keeps_its_disk_and_a_pass_says_which_that_was() {
    let place = Place::new();
    assert_has(
        &place
            .run("plan --subject art --seed 1 --disk EXT4", 0)
            .stdout,
        "\ndisk = \"ext4\"\n",
    );
    let ran = place.run(
        "run --subject art --subject treap-file --seeds 40 --disk ext4",
        0,
    );
    assert_has(&ran.stdout, "Only the ext4 disk was tried");
    place.run("run --plant move-before-sync --seeds 200 --disk kill", 0);
    assert_has(
        &place.run("run --disk ntfs3g", 2).stderr,
        "expected one of kill, ext4, xfs, btrfs, posix",
    );
}
