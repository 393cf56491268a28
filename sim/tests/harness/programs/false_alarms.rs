//! A correct program gets no finding, whatever is wrong with its check or with the machine.

use std::process::Command;

use serde_json::json;

use super::{OLD, SAVED, case};
use crate::support::{Place, Ran, assert_has};

const SAFE: &str =
    "for turn in 1 2 3 4; do echo new > next; sync next; mv next f; sync .; echo saved; done";
const UNSAFE: &str = "echo new > next; sync next; mv next f; echo saved";

/// [`SAVED`], but for every `period`th time that it runs.
fn failing_one_time_in(period: u32) -> String {
    let count = r#"$(echo >> "$TREEFALL_ORIGIN/count"; wc -l < "$TREEFALL_ORIGIN/count")"#;
    format!("test $(({count} % {period})) != 0 && {{ {SAVED}; }}")
}

#[test]
fn a_flaky_check_is_reported_as_that_with_the_counts() {
    for period in [2, 3, 20] {
        let check = format!("{} {}", super::UNPRUNED, failing_one_time_in(period));
        let found =
            Place::new().search([OLD, &format!("seq 9 > a; {SAFE}"), &check], "--jobs 1", 2);
        assert_eq!(found["failures"], json!([]));
        assert_has(found["trouble"].as_str().unwrap(), "the check is flaky");
        let count = |name| found["flaky"][name].as_u64().unwrap();
        assert!(
            count("states_that_passed") + count("sound_failures") > 0,
            "{found:#}"
        );
    }
}

#[test]
fn a_flaky_check_hides_no_failure_that_keeps_coming_back() {
    let found = Place::new().search([OLD, UNSAFE, &failing_one_time_in(40)], "--jobs 1", 1);
    assert_eq!(found["failures"][0]["lost"][0]["call"], "rename");
}

#[test]
fn checks_that_are_in_each_others_way_run_one_at_a_time() {
    let port = r#""$TREEFALL_ORIGIN/port""#;
    let check = format!("mkdir {port} || exit 1; sleep 0.02; rmdir {port}; {SAVED}");
    let found = Place::new().search([OLD, SAFE, &check], "--jobs 3", 0);
    assert_has(&found["notes"].to_string(), "one at a time");
    let found = Place::new().search([OLD, UNSAFE, &check], "--jobs 3", 1);
    assert_eq!(found["failures"].as_array().unwrap().len(), 1);
}

#[test]
fn a_slow_check_has_not_hung_just_because_another_has() {
    let run = ": > slow; rm slow; : > stuck; rm stuck";
    let check = "test ! -e stuck || exec sleep 100; test ! -e slow || sleep 0.6";
    let found = Place::new().search(
        ["", run, check],
        "--disk kill --jobs 1 --check-timeout 2s",
        1,
    );
    assert_eq!(super::of_each(&found, "/trigger/path"), [Some("stuck")]);
    assert_has(found["failures"][0]["output"].as_str().unwrap(), "after 2s");
}

#[test]
fn with_no_check_files_may_be_renamed_one_after_another() {
    let setup = "echo one > a; echo two > b";
    Place::new().search([setup, "mv a c; mv b d", ""], "", 0);
    Place::new().search([setup, "rm a; echo new > t; sync t; mv t b", ""], "", 0);
}

#[test]
fn a_fault_that_meets_another_kind_of_call_is_not_blamed() {
    // Only the first run creates `first`, so the others have their sync where that has its write.
    let turn = r#"$(echo >> "$TREEFALL_ORIGIN/count"; wc -l < "$TREEFALL_ORIGIN/count")"#;
    let stories = |sync: &str, code| {
        let run = format!(
            "set -e; test {turn} != 1 || : > first; echo new > next; {sync}; mv next f; sync .; echo saved"
        );
        let found = Place::new().search([OLD, &run, SAVED], "--errors --jobs 1", code);
        String::from_iter(super::of_each(&found, "/story").into_iter().flatten())
    };
    assert_eq!(stories("sync next", 0), "");
    assert_eq!(
        stories("sync next || true", 1),
        "the sync of `next` failed, and the run did not cope with that"
    );
}

#[test]
#[ignore = "needs a C compiler"]
fn bytes_that_are_stored_to_a_map_again_after_a_failed_sync_are_written_again() {
    let setup = format!("{} -o p && echo old > f", case("cc", "map-store-again.c"));
    let check = r#"! grep -q saved "$TREEFALL_OUTPUT" || grep -q new f"#;
    for (mode, code) in [("map", 0), ("write", 0), ("sync-only", 1)] {
        Place::new().search([&setup, &format!("./p {mode}"), check], "--errors", code);
    }
}

#[test]
#[ignore = "needs root"]
fn a_nearly_full_scratch_disk_is_named_and_nothing_is_judged() {
    let place = Place::new();
    // As a recovery does, it needs room only if there is something to recover.
    let check = format!("test ! -e next || head -c 3000000 /dev/zero > spare || exit 1; {SAVED}");
    let script = r#"mkdir tmp && mount -t tmpfs -o size=2m none tmp && TMPDIR=$PWD/tmp exec "$@""#;
    let mut command = Command::new("unshare");
    command.args([
        "-m",
        "sh",
        "-c",
        script,
        "sh",
        env!("CARGO_BIN_EXE_treefall"),
        "crash",
    ]);
    command
        .args(["--setup", OLD, "--run", SAFE, "--check", &check])
        .current_dir(place.path(""));
    let ran = Ran::from(command.output().unwrap());
    assert_eq!(ran.code, Some(2), "{ran:?}");
    assert_has(&ran.stderr, "set TMPDIR to another");
}
