//! The states that are skipped because the check cannot tell them from others.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;

use super::search::{noting, seen};
use super::{OLD, SAVED, UNPRUNED};
use crate::support::{Place, assert_has};

const STEPS: [&str; 14] = [
    "echo 1 >> a",
    "echo 22 > a",
    "echo 3 >> d/c",
    "printf 4 | dd of=b bs=1 seek=6 conv=notrunc status=none",
    "truncate -s 2 b",
    "chmod 600 a",
    "mv a b",
    "mv d e",
    "ln b l",
    "ln -s b s",
    "rm d/c",
    "sync a",
    "sync .",
    "echo said",
];
/// Each learns of the folder in another way, and some change it first.
const LOOKS: [&str; 24] = [
    "cat a",
    "head -c 3 b",
    "tail -c 2 b",
    "dd if=b bs=1 skip=6 count=1 status=none",
    "wc -c < a",
    "stat -c %a a",
    "stat -c %h b",
    "ls",
    "ls d",
    "test -e e/c && echo there",
    "cat s",
    "readlink s",
    "cat ../folder/d/c",
    "cat /proc/self/cwd/a",
    "(cd d && cat ../b)",
    "mv a z && cat z",
    "mv d y && cat y/c",
    "echo x >> a; tail -c 4 a",
    ": > b; cat b l",
    "truncate -s 3 b; cat b",
    "rmdir d && echo gone",
    "cp b copy && cat copy",
    "head -c 2 $TREEFALL_OUTPUT",
    "if test -s l; then cat a; else cat d/c; fi",
];

proptest! {
    #![proptest_config(ProptestConfig {
        cases: std::env::var("PROPTEST_CASES").map_or(8, |it| it.parse().unwrap()),
        max_shrink_iters: 20,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The check notes all that it sees. So the two searches find the same failures, whichever of those it
    /// would fail for.
    #[test]
    fn a_check_sees_the_same_in_a_pruned_search_as_in_a_full_one(
        steps in prop::collection::vec(select(&STEPS[..]), 3),
        looks in prop::collection::vec(select(&LOOKS[..]), 1..3),
        disk in select(&["posix", "ext4", "btrfs"][..]),
    ) {
        let (place, run) = (Place::new(), format!(": > x; {}; true", steps.join("; ")));
        let check = noting(&format!("{{ {}; echo $TREEFALL_STATUS; }} 2>&1 | od -c", looks.join("; ")));
        let search = |check: &str| {
            let setup = "echo a > a; echo bbbbbbbb > b; mkdir d; echo c > d/c";
            let found = place.search([setup, &run, check], &format!("--disk {disk} --budget 5000"), 0);
            assert_eq!(found["exhaustive"], true);
            (found["pruning"].clone(), seen(&place))
        };
        let ((pruning, pruned), (_, full)) = (search(&check), search(&format!("{UNPRUNED} {check}")));
        prop_assert_eq!((pruning, pruned), ("on".into(), full));
    }
}

fn count(found: &Value, field: &str) -> u64 {
    found[field].as_u64().unwrap()
}

#[test]
fn an_atomic_save_of_a_megabyte_is_covered_whole_in_a_few_checks() {
    let place = Place::new();
    place.write("new", "new\n".repeat(1 << 18));
    let save = |sync| {
        format!(
            "dd if=$TREEFALL_ORIGIN/new of=n bs=64k status=none; {sync}; mv n f; sync .; echo saved"
        )
    };
    let check = "echo >> $TREEFALL_ORIGIN/runs; cmp f $TREEFALL_ORIGIN/new || { grep -qx old f && ! grep -q saved $TREEFALL_OUTPUT; }";
    for check in [check, ""] {
        let found = place.search([OLD, &save("sync n"), check], "--require everything", 0);
        assert!(count(&found, "checks") <= 20, "{found}");
        // The check is also tried before the run, and twice after it.
        assert!(check.is_empty() || place.read("runs").len() as u64 == count(&found, "checks") + 3);
    }
    place.search([OLD, &save("true"), check], "--budget 1", 1);
}

#[test]
fn a_check_that_reads_differently_twice_has_no_state_skipped() {
    let (place, run) = (Place::new(), "echo 1 > a; echo 2 > b; echo 3 > c");
    let search = |check: &str| place.search(["", run, check], "", 0);
    let (steady, varying) = (
        search("test -e a; true"),
        search(&format!("{UNPRUNED} true")),
    );
    assert_eq!(
        [&steady["pruning"], &varying["pruning"]],
        ["on", "reads-vary"]
    );
    assert!(
        2 * count(&steady, "checks") < count(&varying, "checks"),
        "{steady} {varying}"
    );
    assert_eq!(varying["checks"], varying["states"]);
    // This one begins to vary only once it has been tried out.
    let later = search(
        "echo >> $TREEFALL_ORIGIN/runs; test $(wc -l < $TREEFALL_ORIGIN/runs) -le 3 || test -e $$; true",
    );
    assert_eq!(
        [&later["pruning"], &later["states"]],
        [&varying["pruning"], &varying["states"]]
    );
}

#[test]
fn a_check_that_has_another_process_read_the_folder_has_no_state_skipped() {
    let place = Place::new();
    let serve = "until test -e end; do if test -e ask; then cat $(cat ask)/f > told 2>&1; rm ask; fi; sleep 0.002; done";
    let mut helper = std::process::Command::new("sh");
    let mut helper = helper
        .args(["-c", serve])
        .current_dir(place.path(""))
        .spawn()
        .unwrap();
    let check = "cd $TREEFALL_ORIGIN; echo $TREEFALL_FOLDER > next; mv next ask; while test -e ask; do sleep 0.002; done; test -s told";
    let flags = [
        "--setup",
        OLD,
        "--run",
        "echo new > f",
        "--check",
        check,
        "--jobs",
        "1",
        "--json",
    ];
    let output = place.crash_command(&flags).output();
    place.write("end", "");
    helper.wait().unwrap();
    let found: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    assert_eq!(
        [&found["pruning"], &found["failures"][0]["disk"]],
        ["cannot-watch", "kill"]
    );
}

#[test]
fn a_check_that_cannot_run_under_a_tracer_is_not_blamed() {
    let check = format!("grep -q 'TracerPid:.0$' /proc/self/status && {{ {SAVED}; }}");
    let place = Place::new();
    let found = place.search([OLD, super::SAVE, &check], "", 0);
    assert_eq!(found["pruning"], "cannot-watch");
    let ran = place.crash(
        &[
            "--setup",
            OLD,
            "--run",
            super::SAVE,
            "--check",
            &check,
            "--budget",
            "2",
        ],
        0,
    );
    assert_has(&ran.stdout, "It cannot be seen what the check reads");
}

#[test]
fn a_script_in_the_folder_counts_as_read() {
    let setup = "printf '#!/bin/sh\\necho old\\n' > tool; chmod +x tool";
    let place = Place::new();
    place.search(
        [
            setup,
            "echo 'echo new' >> tool",
            &noting("./tool 2>&1 | head -2"),
        ],
        "--disk xfs",
        0,
    );
    assert!(seen(&place).is_superset(&BTreeSet::from(["old".to_owned(), "old new".to_owned()])));
}
