//! Each fix has been tried, and all of a run's fixes together make it pass.

use serde_json::{Value, json};

use super::{OLD, SAVED, case, of_each};
use crate::support::{Place, assert_has};

/// Once the run has printed "saved", each of `names` holds "new".
fn all_saved(names: &str) -> String {
    format!(
        r#"grep -q saved "$TREEFALL_OUTPUT" || exit 0; for f in {names}; do grep -qx new $f || exit 1; done"#
    )
}

/// In `run`, each `[…]` is something that its author has left out, and `[…|…]` something that is wrong and
/// what is right. The program must get these `fixes`, and pass once it is put right as they say.
#[track_caller]
fn assert_fixed([setup, run, check]: [&str; 3], fixes: &[&str]) -> Value {
    let version = |is_fixed: bool| {
        String::from_iter(run.split(['[', ']']).enumerate().map(|(index, part)| {
            let (wrong, right) = part.split_once('|').unwrap_or(("", part));
            match (index % 2, is_fixed) {
                (0, _) => part,
                (_, true) => right,
                (_, false) => wrong,
            }
        }))
    };
    let found = Place::new().search([setup, &version(false), check], "", 1);
    let mut given = of_each(&found, "/fix");
    given.sort();
    assert_eq!(
        given,
        Vec::from_iter(fixes.iter().copied().map(Some)),
        "{found:#}"
    );
    assert!(
        found["failures"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["fix_verified"] == true)
    );
    assert_eq!(found["repaired"]["passes"], true);
    assert_eq!(
        found["repaired"]["fixes"].as_array().unwrap().len(),
        fixes.len()
    );
    Place::new().search([setup, &version(true), check], "", 0);
    found
}

#[test]
fn a_replacement_with_no_sync_gets_both_of_its_syncs() {
    let run = "echo new > next; [sync next;] mv next f; [sync .;] echo saved";
    let fixes = [
        "sync next before renaming it to f",
        r#"sync the folder that holds f before printing "saved""#,
    ];
    let found = assert_fixed([OLD, run, SAVED], &fixes);
    for failure in found["failures"].as_array().unwrap() {
        assert_eq!(failure["disks"], json!(["ext4", "xfs", "btrfs", "posix"]));
    }
}

#[test]
fn a_file_that_is_written_in_place_is_to_be_replaced() {
    let fix =
        "write the new f under another name, sync it, rename it into place, and sync its folder";
    assert_fixed(
        [
            OLD,
            "[echo new > f|echo new > t; sync t; mv t f; sync .]; echo saved",
            SAVED,
        ],
        &[fix],
    );
}

#[test]
fn separate_bugs_on_two_files_are_two_findings() {
    let run = "echo new >> db; echo new >> feed; [sync db feed;] echo saved";
    let fixes = [
        r#"sync db before printing "saved""#,
        r#"sync feed before printing "saved""#,
    ];
    assert_fixed([": > db; : > feed", run, &all_saved("db feed")], &fixes);
}

#[test]
fn a_fix_names_the_file_as_it_is_called_by_then() {
    let run = "echo new > draft; mv draft final; sync .; [sync final;] echo saved";
    assert_fixed(
        ["", run, &all_saved("final")],
        &[r#"sync final before printing "saved""#],
    );
}

#[test]
fn a_fix_names_no_temporary_file_or_folder() {
    let run = "t=$(mktemp tmp1XXXXXX); echo new > $t; [sync $t;] mv $t f";
    assert_fixed(
        [OLD, run, ""],
        &["sync the file that becomes f before renaming it to f"],
    );
    let run = "t=$(mktemp -d ../build1XXXXXX); echo new > $t/f; sync $t; [sync $t/f;] mv $t d";
    let check = "test ! -e d || grep -q new d/f";
    assert_fixed(
        ["", run, check],
        &["sync the file that becomes d/f before moving d into place"],
    );
}

#[test]
fn a_loop_over_files_that_lacks_one_sync_is_one_finding() {
    let names = "north south west left right up down";
    let run = format!("for f in {names}; do echo new >> $f; [sync $f;] done; echo saved");
    let fix = r#"sync down before printing "saved", and do the same for 6 more files: north, south, west, left, …"#;
    assert_fixed([&format!("touch {names}"), &run, &all_saved(names)], &[fix]);
}

#[test]
fn a_sync_that_each_turn_of_a_loop_lacks_is_one_finding() {
    let run = "for turn in 1 2 3; do echo $turn >> log; [sync log;] echo $turn; done";
    let check = r#"for turn in $(cat "$TREEFALL_OUTPUT"); do grep -aq $turn log || exit 1; done"#;
    assert_fixed(
        [": > log", run, check],
        &[r#"sync log before printing "1", each time"#],
    );
}

#[test]
fn an_original_is_removed_only_after_its_copy_and_that_ones_name_are_synced() {
    let run = "cp f g; [sync g .;] rm f";
    assert_fixed(
        [OLD, run, ""],
        &[
            "sync g before removing f",
            "sync the folder that holds g before removing f",
        ],
    );
}

#[test]
fn a_new_folder_needs_a_sync_of_its_own_and_one_of_the_folder_above() {
    let run = "mkdir d; echo new > d/f; sync d/f; [sync d .;] echo saved";
    let fixes = [
        r#"sync the folder that holds d before printing "saved""#,
        r#"sync the folder that holds d/f before printing "saved""#,
    ];
    let found = assert_fixed(["", run, &all_saved("d/f")], &fixes);
    assert_eq!(of_each(&found, "/disk"), [Some("posix"); 2]);
}

#[test]
fn data_goes_before_what_points_to_it() {
    let run = "echo new >> data; [sync data;] echo data >> index";
    let check = "! grep -aq data index || grep -q new data";
    assert_fixed(
        [": > data; : > index", run, check],
        &["sync data before writing to index"],
    );
}

#[test]
fn a_job_that_moves_to_another_folder_can_be_in_both_until_the_first_is_synced() {
    let run = "mv todo/job done/job; sync done; [sync todo;] echo saved";
    let check = r#"! grep -q saved "$TREEFALL_OUTPUT" || test ! -e todo/job"#;
    let fix = r#"sync the folder that held todo/job before printing "saved""#;
    let found = assert_fixed(["mkdir todo done; : > todo/job", run, check], &[fix]);
    assert_eq!(found["failures"][0]["disks"], json!(["btrfs", "posix"]));
}

#[test]
fn where_no_sync_helps_and_no_rule_applies_there_is_no_fix() {
    let pages = "printf %08192d 0 > f";
    let page =
        "printf %01024d 0 | tr 0 1 | dd of=f conv=notrunc,fsync bs=1024 seek=1 iflag=fullblock";
    for commands in [
        ["", "mkdir lock; rmdir lock", "mkdir lock"],
        ["", "echo $$ > lock; rm lock", "test ! -e lock"],
        [pages, page, ""],
        [
            ": > a; : > b",
            "echo 1 >> a; echo 1 >> b",
            "test -s a -a -s b -o ! -s a -a ! -s b",
        ],
    ] {
        let found = Place::new().search(commands, "", 1);
        assert!(
            of_each(&found, "/fix").iter().all(Option::is_none),
            "{found:#}"
        );
        assert!(of_each(&found, "/story").iter().all(Option::is_some));
        assert_eq!(found["repaired"], Value::Null);
    }
}

#[test]
fn a_bug_with_no_fix_hides_no_other_and_the_run_is_not_said_to_pass() {
    let run = "echo new >> f; echo saved; mkdir lock; rmdir lock";
    let check = format!("mkdir lock && {{ {}; }}", all_saved("f"));
    let said = Place::new()
        .crash(&["--setup", OLD, "--run", run, "--check", &check], 1)
        .stdout;
    assert_has(&said, "FAILED: 2 failures");
    assert_has(&said, "With this fix the run still fails");
}

#[test]
#[ignore = "needs Python and sqlite3"]
fn a_migration_in_two_transactions_gets_no_fix() {
    let setup = r#"sqlite3 db "create table t (k); insert into t values (1)""#;
    let [bad, good] = ["bad", "good"].map(|it| format!("{} {it}", case("python3", "migration.py")));
    let found = Place::new().search([setup, &bad, &bad], "--disk kill", 1);
    assert_eq!(of_each(&found, "/fix"), [None]);
    Place::new().search([setup, &good, &good], "--disk kill", 0);
}
