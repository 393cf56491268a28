//! Which states are checked, and what is made of those that fail.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{OLD, SAVED, mildest};
use crate::support::{Place, assert_has};

/// A check that passes, and notes what `look` prints.
pub fn noting(look: &str) -> String {
    format!(r#"echo $({look}) >> "$TREEFALL_ORIGIN/seen""#)
}

pub fn seen(place: &Place) -> BTreeSet<String> {
    let seen = place.read("seen").lines().map(str::to_owned).collect();
    place.write("seen", "");
    seen
}

#[test]
fn an_exhaustive_search_checks_each_state_that_its_disk_allows_once() {
    let place = Place::new();
    let check = noting(r#"ls; echo "${TREEFALL_STATUS:-running}""#);
    for (disk, running, ended) in [("kill", 4, 1), ("ext4", 4, 4), ("posix", 8, 8)] {
        let found = place.search(
            ["", ": > a; : > b; : > c", &check],
            &format!("--disk {disk}"),
            0,
        );
        let seen = seen(&place);
        assert_eq!(
            seen.iter().filter(|it| it.ends_with("running")).count(),
            running,
            "{seen:?}"
        );
        assert_eq!(seen.len(), running + ended, "{seen:?}");
        // The state before the run is checked in any case, and counts only if a crash can bring it back.
        let states = running + ended - usize::from(disk == "kill");
        assert_eq!([&found["calls"], &found["states"]], [3, states]);
        assert_eq!(found["exhaustive"], true);
    }
    let found = place.search(["", ": > a; : > b; : > c", &check], "--budget 15", 0);
    assert_eq!(
        (&found["states"], &found["exhaustive"]),
        (&json!(15), &json!(false))
    );
}

#[test]
fn a_write_tears_at_the_atomic_unit() {
    let setup = "printf %01024d 0 > f";
    let run = "printf %01024d 0 | tr 0 1 | dd of=f conv=notrunc,fsync bs=1024 iflag=fullblock";
    let place = Place::new();
    let failure = &place.search([setup, run, ""], "", 1)["failures"][0];
    assert_eq!(
        [&failure["disk"], &failure["lost"][0]["fate"]],
        ["ext4", "torn"]
    );
    assert_eq!(failure["disks"], json!(["ext4", "xfs", "posix"]));
    place.search([setup, run, ""], "--atomic-unit 1024", 0);
}

#[test]
fn a_failure_lists_the_disks_on_which_it_was_seen() {
    let check = "test $(tr -cd '\\000' < f | wc -c) = 0";
    let arguments = [
        "--setup",
        OLD,
        "--run",
        "echo more >> f",
        "--check",
        check,
        "--disk",
    ];
    let on = |disk, code| {
        Place::new()
            .crash(&[&arguments[..], &[disk]].concat(), code)
            .stdout
    };
    assert_has(
        &on("posix", 1),
        "disk    ext4, posix; not seen on xfs, btrfs\n",
    );
    assert_has(&on("ext4", 1), "disk    ext4\n");
    for disk in ["xfs", "btrfs"] {
        assert_has(&on(disk, 0), "Not tried: other file systems");
    }
}

#[test]
fn a_loss_that_takes_two_changes_is_found_and_neither_alone_is_blamed() {
    let run = ": > a; : > b; : > c; : > d; : > e";
    let check = "test -e a || test -e c || test ! -e b || test ! -e d";
    let found = Place::new().search(["", run, check], "", 1);
    let lost = found["failures"][0]["lost"].as_array().unwrap().iter();
    assert_eq!(Vec::from_iter(lost.map(|it| &it["path"])), ["a", "c"]);
    assert_eq!(
        (mildest(&found), found["failures"].as_array().unwrap().len()),
        ("posix", 1)
    );
}

#[test]
fn a_small_budget_reaches_the_one_odd_place_among_many_alike() {
    let busy = "for turn in $(seq 150); do echo $turn >> log; done";
    let run = format!("{busy}; echo new > next; mv next f; sync f .; {busy}");
    let found = Place::new().search([OLD, &run, SAVED], "--budget 40", 1);
    assert_eq!(
        found["failures"][0]["fix"],
        "sync next before renaming it to f"
    );
}

#[test]
fn failures_of_one_cause_are_one_finding_and_those_of_two_are_two() {
    let save = |name| format!("echo new > {name}.tmp; mv {name}.tmp {name}");
    let run = ["part1", "part2", "part3", "index"].map(save).join("; ");
    let found = Place::new().search(
        [
            "for f in part1 part2 part3 index; do echo old > $f; done",
            &run,
            "",
        ],
        "",
        1,
    );
    let failures = found["failures"].as_array().unwrap().iter();
    assert_eq!(
        Vec::from_iter(failures.map(|it| &it["lost"][0]["path"])),
        ["part1.tmp", "index.tmp"]
    );
}

#[test]
fn with_no_check_each_file_must_be_whole() {
    for (run, disk, words) in [
        ("echo one > g; echo two >> g", "kill", "`g` is empty"),
        ("echo one > n; sync n; mv n g", "none", ""),
        (
            "cp f n; sync n; mv n g; rm f",
            "posix",
            "`f` is gone, and no other file has what it held",
        ),
        ("cp f g; sync g .; rm f", "none", ""),
        (
            "mv f away; echo new > n; sync n; mv n f; rm away",
            "kill",
            "`f` is gone",
        ),
        ("echo old > f", "kill", "`f` is empty"),
    ] {
        let found = Place::new().search([OLD, run, ""], "", i32::from(disk != "none"));
        assert_eq!(mildest(&found), disk, "{run}");
        assert_has(&found["failures"][0]["output"].to_string(), words);
    }
}

#[test]
fn neither_the_jobs_nor_the_shards_change_what_is_checked() {
    let (place, run) = (
        Place::new(),
        "for f in a b c d e f; do echo $f > $f; done; echo new > n; mv n g",
    );
    let check = noting("cksum * 2>&1; echo $TREEFALL_STATUS") + "; test ! -e g || test -s g";
    let counted = |found: &Value| {
        json!([
            found["states"],
            found["failures"][0]["fix"],
            found["failures"][0]["count"]
        ])
    };
    let search = |flags: &str| place.search(["", run, &check], &format!("--budget 120 {flags}"), 1);
    let (whole, states) = (search("--jobs 1"), seen(&place));
    assert_eq!(
        (counted(&search("--jobs 3")), seen(&place)),
        (counted(&whole), states.clone())
    );
    search("--seed 1");
    assert_ne!(seen(&place), states);
    let shares = [1, 2].map(|shard| {
        search(&format!("--shard {shard}/2 --out {shard}"))["checks"]
            .as_u64()
            .unwrap()
    });
    assert!(shares.iter().all(|it| (40..90).contains(it)), "{shares:?}");
    let merged = place.json("report 1 2", 1);
    assert_eq!(merged["failures"][0]["id"], whole["failures"][0]["id"]);
    assert_eq!(merged["checks"], shares[0] + shares[1]);
    place.crash(
        &["--again", merged["failures"][0]["file"].as_str().unwrap()],
        1,
    );
    assert_has(&place.run("report 1", 1).stderr, "only 1 of the 2 shards");
}

#[test]
fn a_failing_call_that_the_program_ignores_is_found_with_errors() {
    let careful = "echo new > n && sync n && mv n f && sync . && echo saved";
    let place = Place::new();
    assert_eq!(
        place.search([OLD, careful, SAVED], "--errors", 0)["error_states"],
        13
    );
    for (ignored, words) in [
        ("sync n", "the sync of `n` failed"),
        ("mv n f", "the renaming of `n` failed"),
    ] {
        let careless = careful.replace(ignored, &format!("{{ {ignored} || true; }}"));
        place.search([OLD, &careless, SAVED], "", 0);
        let found = place.search([OLD, &careless, SAVED], "--errors", 1);
        assert_eq!(found["failures"].as_array().unwrap().len(), 1);
        assert_has(found["failures"][0]["message"].as_str().unwrap(), words);
    }
}

#[test]
fn errors_also_last_and_are_followed_by_a_crash() {
    let place = Place::new();
    let rest = "sync n && mv n f && sync . && echo saved";
    let retries_and_trusts = format!("echo new > n || echo new > n; {rest}");
    let falls_back_unsynced = "{ echo new > n && sync n && mv n f && sync . || { echo new > m && sync m && mv m f; }; } && echo saved";
    for (run, disk) in [
        (&*retries_and_trusts, "kill"),
        (falls_back_unsynced, "ext4"),
        (
            "{ echo new > n && sync n && mv n f && sync . || echo new > f; } && sync f . && echo saved",
            "kill",
        ),
    ] {
        place.search([OLD, run, SAVED], "", 0);
        let found = place.search([OLD, run, SAVED], "--errors", 1);
        let mut failures = found["failures"].as_array().unwrap().iter();
        assert!(
            failures.any(|it| it["disk"] == disk && it["trigger"]["path"] == "n"),
            "{found}"
        );
    }
    let retries = format!("{{ echo new > n || echo new > n; }} && {rest}");
    place.search([OLD, &retries, SAVED], "--errors", 0);
}

#[test]
fn a_long_complaint_is_cut_to_the_line_that_says_why() {
    let check = "test -s f || { echo 'FATAL: f is empty'; seq -f '  at frame %g' 30; exit 1; }";
    let found = Place::new().search([OLD, "echo new > f", check], "", 1);
    assert_eq!(
        found["failures"][0]["output"],
        "exited with 1\nFATAL: f is empty"
    );
}

#[test]
fn a_recovery_that_cannot_itself_be_crashed_is_found_with_recovery() {
    let run = "echo new > n; sync n; mv n journal";
    let place = Place::new();
    for (replay, code) in [
        ("cat journal > f; rm journal", 1),
        ("cat journal > f; sync f; rm journal", 0),
    ] {
        let check = format!("if test -e journal; then {replay}; fi; grep -qxe old -e new f");
        assert_eq!(
            place.search([OLD, run, &check], "", 0)["recovery_states"],
            Value::Null
        );
        let found = place.search([OLD, run, &check], "--recovery", code);
        assert!(found["recovery_states"].as_u64().unwrap() > 0);
        let fix = &found["failures"][0]["fix"];
        assert_eq!(
            fix.as_str(),
            (code == 1).then_some("sync f before removing journal")
        );
    }
}

#[test]
#[ignore = "needs Python"]
fn a_short_write_that_is_not_completed_is_found_with_errors() {
    let run = r#"python3 -c 'import os; os.write(os.open("n", os.O_WRONLY | os.O_CREAT), b"new\n")' && sync n && mv n f"#;
    let found = Place::new().search([OLD, run, ""], "--errors", 1);
    assert_eq!(
        found["failures"][0]["fix"],
        "repeat the write to n until all of its bytes are written"
    );
}

#[test]
fn shards_that_end_have_each_state_once_between_them() {
    let (place, commands) = (
        Place::new(),
        ["", "echo 1 > a; echo 2 > b", "cat ./*; true"],
    );
    let whole = place.search(commands, "", 0);
    for shard in 1..=3 {
        place.search(commands, &format!("--shard {shard}/3 --out {shard}"), 0);
    }
    let merged = place.json("report 1 2 3", 0);
    for field in ["states", "exhaustive", "coverage"] {
        assert_eq!(merged[field], whole[field]);
    }
}
