//! Calls that go wrong, a second run after a kill, syncs that take time, and other schedules. Each program
//! that is wrong has a twin that is right.

use serde_json::Value;

use super::{OLD, SAVE, SAVED, of_each};
use crate::support::{Place, Ran, assert_has, repository};

/// The first cause of the recipe in `cases/name` with `MODE=bad`. With `MODE=good` it has none.
fn bad_twin(name: &str) -> Value {
    let recipe = repository(&format!(
        "sim/tests/harness/programs/cases/{name}/recipe.toml"
    ));
    let search = |mode, code| {
        Place::new().search(
            ["", "", ""],
            &format!("{recipe} --variable MODE={mode}"),
            code,
        )
    };
    search("good", 0);
    search("bad", 1)["failures"][0].take()
}

#[track_caller]
fn assert_cause(found: &Value, words: &str) {
    assert_has(&format!("{:?}", of_each(found, "/cause")), words);
}

#[test]
#[ignore = "needs Python and a C compiler"]
fn programs_that_meet_an_error_badly_fail_and_their_twins_pass() {
    for (name, field, words) in [
        ("short-then-full", "output", "neither old nor new"),
        (
            "map-full",
            "cause",
            "the disk was full when `table` was mapped",
        ),
        ("read-error", "cause", "the read of `log` failed"),
        (
            "error-then-crash",
            "fix",
            "once the write to log failed, sync log before printing",
        ),
    ] {
        assert_has(bad_twin(name)[field].as_str().unwrap(), words);
    }
}

#[test]
#[ignore = "needs Python and a C compiler"]
fn programs_that_race_fail_and_their_twins_pass() {
    assert_has(
        bad_twin("rotate-in-sync")["cause"].as_str().unwrap(),
        "was written and not synced before the program printed",
    );
    let race = bad_twin("two-processes");
    assert_has(race["cause"].as_str().unwrap(), "a race");
    let mut calls = race["timeline"].as_array().unwrap().iter();
    assert!(
        calls.any(|it| it["task"] == 2 && it["call"] == "rename"),
        "{race}"
    );
}

#[test]
fn an_open_that_fails_is_not_the_absence_of_the_file() {
    let add = |read: &str| format!("{read}; echo \"$old new\" > n && sync n && mv n f");
    let place = Place::new();
    place.search(
        [OLD, &add("old=$(cat f) || exit"), "grep -q old f"],
        "--errors",
        0,
    );
    let found = place.search([OLD, &add("old=$(cat f)"), "grep -q old f"], "--errors", 1);
    assert_cause(&found, "the opening of `f` failed");
}

#[test]
fn a_read_stops_short_at_the_end_of_a_page() {
    let copy = |flag: &str| format!("dd if=f of=n bs=9000 count=1 conv=fsync {flag} && mv n f");
    let (place, setup, check) = (Place::new(), "seq 2000 > f", "seq 2000 | cmp - f");
    place.search([setup, &copy("iflag=fullblock"), check], "--errors", 0);
    assert_cause(
        &place.search([setup, &copy(""), check], "--errors", 1),
        "the read of `f` stopped short",
    );
}

#[test]
fn a_full_disk_shows_in_statfs_and_has_room_again_once_a_file_is_removed() {
    let run = "test $(stat -f -c %a .) = 0 || { echo new > f; exit; }
               echo new > n && echo early; rm cache; echo new > n && echo late; true";
    let check = "cat $TREEFALL_OUTPUT >> $TREEFALL_ORIGIN/said";
    let place = Place::new();
    place.search(
        [&format!("{OLD}; echo old > cache"), run, check],
        "--errors",
        0,
    );
    let said = place.read("said");
    assert!(said.contains("late") && !said.contains("early"), "{said}");
}

#[test]
fn a_file_from_another_device_is_copied_into_place() {
    let save =
        |folder: &str| format!("t={folder}/n.$$; echo new > $t && sync $t && mv $t f; rm -f $t");
    let (place, check) = (Place::new(), "grep -qx -e old -e new f");
    place.search([OLD, &save("."), check], "--errors", 0);
    place.search([OLD, &save("$TREEFALL_ORIGIN"), check], "", 0);
    let found = place.search([OLD, &save("$TREEFALL_ORIGIN"), check], "--errors", 1);
    assert_cause(
        &found,
        "`f` could not be moved in from another device. Then",
    );
}

#[test]
fn a_direct_write_stops_short_only_at_a_block() {
    let check = "test -z $TREEFALL_STATUS || wc -c < f >> $TREEFALL_ORIGIN/lengths";
    let run = "dd if=/dev/zero of=f bs=20480 count=1 oflag=direct 2>> $TREEFALL_ORIGIN/errors";
    let place = Place::new();
    let found = Ran::from(
        place
            .crash_command(&[
                "--setup", ": > f", "--run", run, "--check", check, "--errors", "--disk", "kill",
            ])
            .output()
            .unwrap(),
    );
    // Not every file system that can hold a scratch folder has direct writes.
    if found.code == Some(0) {
        let lengths = Vec::from_iter(
            place
                .read("lengths")
                .lines()
                .map(|it| it.parse::<u64>().unwrap()),
        );
        assert!(
            lengths.iter().all(|it| it % 4096 == 0)
                && lengths.iter().any(|it| (1..20480).contains(it)),
            "{lengths:?}"
        );
    } else {
        assert_has(&place.read("errors"), "Invalid argument");
    }
}

#[test]
fn a_fault_finds_its_place_although_the_calls_before_it_differ_from_run_to_run() {
    let noise = "echo >> $TREEFALL_ORIGIN/runs; for n in $(seq $(wc -l < $TREEFALL_ORIGIN/runs)); do echo >> noise; done";
    let run = format!("{noise}; echo new > n; sync n && mv n f");
    let found = Place::new().search(
        [OLD, &run, "grep -qx -e old -e new f"],
        "--errors --jobs 1",
        1,
    );
    assert!(
        of_each(&found, "/trigger/path")
            .iter()
            .all(|it| *it == Some("n")),
        "{found}"
    );
}

#[test]
fn what_a_killed_run_left_in_the_cache_must_be_synced_before_the_next_acknowledges_it() {
    let run = |again: &str| {
        format!("if grep -q new f; then {again}; else echo new >> f; sync f; fi; echo saved")
    };
    let check = "grep -q new f || ! grep -q saved $TREEFALL_OUTPUT";
    let place = Place::new();
    place.search(
        [OLD, &run("true"), check],
        "--errors --recovery --budget 1",
        0,
    );
    assert!(
        place.search([OLD, &run("sync f"), check], "--restart", 0)["restart_states"]
            .as_u64()
            .unwrap()
            > 0
    );
    let found = place.search([OLD, &run("true"), check], "--restart", 1);
    assert_eq!(
        of_each(&found, "/fix"),
        [Some("sync f before printing \"saved\"")]
    );
    assert_cause(
        &found,
        "after a kill and a restart: `f` was written and not synced",
    );
    place.crash(
        &["--again", found["failures"][0]["file"].as_str().unwrap()],
        1,
    );
    assert_has(
        &place.crash(&["--run", "true", "--restart"], 2).stderr,
        "needs --check",
    );
}

#[test]
fn a_print_before_the_sync_is_found_behind_a_pipe() {
    let place = Place::new();
    for _ in 0..5 {
        place.search(
            [
                OLD,
                "{ echo new > n; sync n; mv n f; echo saved; sync .; } | cat",
                SAVED,
            ],
            "",
            1,
        );
    }
    place.search([OLD, &format!("{{ {SAVE}; }} | cat"), SAVED], "", 0);
}

#[test]
fn only_a_program_whose_processes_use_the_folder_at_once_is_recorded_again() {
    let place = Place::new();
    let schedules =
        |run: &str, flags| place.search([OLD, run, "true"], flags, 0)["schedules"].take();
    assert_eq!(schedules(SAVE, ""), 1);
    assert_eq!(schedules(SAVE, "--schedules 3"), 3);
    let together = "for f in a b; do { sleep 0.05; echo 1 > $f; sleep 0.05; } & done; wait";
    assert_eq!(
        [
            schedules(together, ""),
            schedules(together, "--schedules 1")
        ],
        [4, 1]
    );
    // The first would be done before the second is started, as on a busy machine.
    let late = "echo 1 > a & i=0; while [ $i -lt 5000 ]; do i=$((i + 1)); done; echo 1 > b & wait";
    assert_eq!(schedules(late, ""), 4);
    assert_eq!(schedules(&late.replacen('&', ";", 1), ""), 1);
    // A check that fails after every run has found no race.
    let ran = place.crash(&["--run", together, "--check", "test ! -e a"], 2);
    assert_has(&ran.stderr, "fails after an undisturbed run");
}

#[test]
fn an_update_that_another_process_can_overwrite_is_a_race() {
    let add = |before: &str, after: &str| {
        format!(
            "for name in a b; do ({before} exec 9< .; flock 9; {after} echo $old $name > n; sync n; mv n f; sync .; echo $name) & done; wait"
        )
    };
    let (place, read) = (Place::new(), "read old < f;");
    let check = "for name in $(cat $TREEFALL_OUTPUT); do grep -qw $name f || exit 1; done";
    place.search([OLD, &add("", read), check], "", 0);
    let ran = place.crash(
        &["--setup", OLD, "--run", &add(read, ""), "--check", check],
        1,
    );
    assert_has(&ran.stdout, "a race: the check fails after one run");
    assert_has(&ran.stdout, "  order   task ");
    place.crash(&["--again", "reports/latest/crash/1"], 1);
}
