//! The folders that checks run in, and those that are kept.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::process::Command;

use super::{OLD, SAVED, mildest};
use crate::support::{Place, Ran, assert_has};

const RENAME: &str = "echo new > n; mv n f";

#[test]
fn whatever_a_check_does_the_next_one_starts_afresh_and_nothing_outside_is_touched() {
    let setup = "mkdir -p d/e closed; echo still > d/e/still; ln d/e/still twin; echo old > d/f; ln -s d/f link
                 echo in > closed/in; chmod 400 closed/in; chmod 500 closed";
    let look = r#"test "$(cat d/e/still closed/in | xargs) $(ls | xargs) $(stat -c %a closed closed/in | xargs)" \
        = "still in closed d link twin 500 400" && test twin -ef d/e/still && test -L link && test ! -L d &&
        test -e d/f && test ! -s "$TREEFALL_OUTPUT" || exit 1"#;
    for mischief in [
        r#"rm -r d; ln -s "$TREEFALL_ORIGIN/victim" d"#,
        r#"rm d/f; ln -s "$TREEFALL_ORIGIN/victim/f" d/f"#,
        r#"rm d/f; ln "$TREEFALL_ORIGIN/victim/f" d/f"#,
        r#"cd ..; mv folder moved; ln -s "$TREEFALL_ORIGIN/victim" folder"#,
        r#"echo noise > "$TREEFALL_OUTPUT""#,
        "echo spoilt > twin",
        "printf STILL | dd of=d/e/still conv=notrunc; touch -r closed/in d/e/still",
        "chmod 700 closed; mv closed d/e; mkdir -p extra/deep; chmod 0 extra d .",
        "rm twin link; cp d/e/still twin",
    ] {
        let place = Place::new();
        fs::create_dir(place.path("victim")).unwrap();
        place.write("victim/f", "mine");
        let check = format!("{} {look}\n{mischief}", super::UNPRUNED);
        let found = place.search(
            [setup, "echo new >> d/f; echo more > d/g", &check],
            "--jobs 1 --budget 12",
            0,
        );
        assert_eq!(found["checks"], 12, "{mischief}");
        let victim = (
            fs::read_dir(place.path("victim")).unwrap().count(),
            place.read("victim/f"),
        );
        assert_eq!(victim, (1, "mine".to_owned()), "{mischief}");
    }
}

#[test]
fn the_folder_that_is_copied_is_never_changed() {
    let place = Place::new();
    fs::create_dir(place.path("notes")).unwrap();
    place.write("notes/f", "old\n");
    symlink(place.path("notes/f"), place.path("notes/link")).unwrap();
    let mut command =
        place.crash_command(&["--dir", ".", "--", "sh", "-c", "echo 'it is' new > link"]);
    let ran = Ran::from(command.current_dir(place.path("notes")).output().unwrap());
    assert_eq!(ran.code, Some(1), "{ran:?}");
    assert_has(&ran.stdout, "`f` is empty");
    assert_eq!(
        (
            fs::read_dir(place.path("notes")).unwrap().count(),
            place.read("notes/f")
        ),
        (2, "old\n".to_owned())
    );
}

#[test]
fn a_program_that_stores_its_own_path_is_checked_at_that_path() {
    for encode in ["cat", "cksum"] {
        let place = Place::new();
        let setup = format!("{OLD}; pwd | {encode} > home");
        let check = format!(r#"test "$(pwd | {encode})" = "$(cat home)" || exit 9; {SAVED}"#);
        let found = place.search([&setup, RENAME, &check], "", 1);
        assert_eq!(mildest(&found), "ext4");
        assert_has(
            &place
                .crash(&["--again", "reports/latest/crash/1"], 1)
                .stdout,
            "exited with 1",
        );
    }
}

#[test]
fn the_kept_folder_is_as_the_crash_left_it_and_the_printed_command_checks_it_again() {
    let (place, out) = (Place::new(), OsStr::from_bytes(b"it's \xff\x1b out"));
    let name = r#""$(printf 'a\377\n<b>')""#;
    let (run, check) = (
        format!("echo new > {name}; rm f"),
        format!("test -e f || test -s {name} || {{ rm *; exit 7; }}"),
    );
    let arguments = [
        "--setup", OLD, "--run", &run, "--check", &check, "--disk", "ext4", "--json", "--out",
    ]
    .map(OsStr::new);
    let ran = place.crash(&[&arguments[..], &[out]].concat(), 1);
    let failure = &serde_json::from_str::<serde_json::Value>(&ran.stdout).unwrap()["failures"][0];
    assert_eq!(failure["fix"], r"sync a\xff\x0a<b> before removing f");
    for _ in 0..2 {
        let mut again = Command::new("sh");
        again
            .args(["-c", failure["replay"].as_str().unwrap()])
            .current_dir(place.path(""));
        assert_has(
            &Ran::from(again.output().unwrap()).stdout,
            "FAILED: exited with 7",
        );
        let kept = place
            .path(out)
            .join("crash/1/folder")
            .join(OsStr::from_bytes(b"a\xff\n<b>"));
        assert_eq!(fs::read(kept).unwrap(), b"");
    }
}

#[test]
fn a_later_search_replaces_the_kept_states_and_nothing_else() {
    let place = Place::new();
    fs::create_dir_all(place.path("reports/latest/crash/1")).unwrap();
    place.write("reports/latest/crash/1/mine", "mine");
    assert_eq!(
        place.search([OLD, RENAME, ""], "", 1)["failures"][0]["folder"],
        "reports/latest/crash/2/folder"
    );
    assert_has(
        &place
            .crash(&["--again", "reports/latest/crash/2"], 1)
            .stdout,
        "`f` is empty",
    );
    place.crash(
        &["--again", "reports/latest/crash/2", "--check", "test -e f"],
        0,
    );
    place.search([OLD, RENAME, ""], "--disk kill", 0);
    assert!(!place.path("reports/latest/crash/2").exists());
    assert_eq!(place.read("reports/latest/crash/1/mine"), "mine");
}

#[test]
fn a_state_of_version_1_is_checked_again() {
    for (name, words) in [
        ("command", "exited with 3\nsaved 0"),
        ("whole-files", "`f` is empty"),
    ] {
        let kept =
            crate::support::repository(&format!("sim/tests/harness/fixtures/kept-v1/{name}"));
        assert_has(&Place::new().crash(&["--again", &kept], 1).stdout, words);
    }
}
