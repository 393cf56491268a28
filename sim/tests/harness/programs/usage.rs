//! Bad input, hangs, signals, and the other ways to ask for a search.

use std::panic::catch_unwind;
use std::process::{Command, Stdio};
use std::time::Duration;

use treefall::Program;
use treefall::disk::DiskKind;

use super::{OLD, SAVED, is_any_alive};
use crate::support::{Place, Ran, assert_has, repository};

#[test]
fn what_cannot_be_judged_is_refused_with_its_cause() {
    let place = Place::new();
    place.write("typo.toml", "run = 'true'\nchekc = 'true'");
    place.write("newer.toml", "version = 2\nrun = 'true'\nnovel = 1");
    place.write("time.toml", "run = 'true'\n\ntime = 'soon'");
    let cases: [(&[&str], &str); 15] = [
        (&[], "there is nothing to run"),
        (
            &["--setup", "echo no room >&2; exit 3", "--run", OLD],
            "the setup exited with 3\nno room",
        ),
        (&["--run", "no-such-program"], "the run exited with 127"),
        (
            &["--run", "echo old > f; kill -SEGV $$"],
            "the run exited with 139",
        ),
        (
            &["--run", OLD, "--check", "cat f"],
            "the check fails before the run",
        ),
        (
            &["--run", OLD, "--check", "test ! -e f"],
            "the check fails after an undisturbed run",
        ),
        (
            &["--setup", OLD, "--run", "cat f; sync f"],
            "the run changed nothing in the folder",
        ),
        (
            &["--run", r#"echo > "$TREEFALL_ORIGIN/elsewhere""#],
            "/elsewhere",
        ),
        (&["--run", OLD, "--dir", "nowhere"], "cannot read nowhere"),
        (&["--run", OLD, "--recovery"], "needs --check"),
        (
            &["typo.toml"],
            "typo.toml:2: unknown field `chekc`; did you mean `check`?",
        ),
        (&["newer.toml"], "this recipe has version 2"),
        (&["time.toml"], "time.toml:3: expected a time"),
        (
            &[&repository("scenarios/2-persisted.toml")],
            "this is a Plan",
        ),
        (&["--again", "."], "cannot read ./state.json"),
    ];
    for (arguments, cause) in cases {
        assert_has(&place.crash(arguments, 2).stderr, cause);
    }
    assert_has(
        &place.run("replay @scenarios/programs/sed.toml", 2).stderr,
        "this is a recipe",
    );
    assert_has(&place.run("crash --help", 0).stdout, "--run 'gzip f'");
}

#[test]
fn a_check_that_hangs_is_a_failure_and_leaves_no_process() {
    let place = Place::new();
    let check =
        r#"grep -q . f || { echo stuck; sleep 600 & echo $! >> "$TREEFALL_ORIGIN/pids"; wait; }"#;
    let failure = &place.search(
        [OLD, "echo new > f", check],
        "--disk kill --check-timeout 1s",
        1,
    )["failures"][0];
    assert_eq!(
        [&failure["check"], &failure["output"]],
        ["hang", "hung: it was still running after 1s\nstuck"]
    );
    assert!(!is_any_alive(&place.read("pids")));
}

#[test]
#[ignore = "needs setsid"]
fn a_daemon_that_a_check_starts_ends_with_it() {
    let place = Place::new();
    let check = r#"setsid sh -c 'cd /; echo $$ > "$TREEFALL_FOLDER/pid"; exec sleep 600' &
                   until test -s pid; do sleep 0.01; done; cat pid >> "$TREEFALL_ORIGIN/pids""#;
    place.search(["", OLD, check], "--disk kill", 0);
    assert!(!is_any_alive(&place.read("pids")));
}

#[test]
fn a_signal_leaves_no_process_and_no_scratch_folder_whatever_is_running() {
    let wait = r#"sleep 600 & echo $! >> "$TREEFALL_ORIGIN/pids"; wait"#;
    let check = format!("grep -q . f || {{ {wait}; }}");
    let cases: [(&[&str], _, _); 5] = [
        (&["--setup", wait, "--run", OLD], "-HUP", 2),
        (&["--run", wait], "-HUP", 2),
        (&["--setup", wait, "--run", OLD], "-INT", 2),
        (&["--run", wait], "-TERM", 2),
        (
            &[
                "--setup",
                OLD,
                "--run",
                "echo new > f",
                "--check",
                &check,
                "--jobs",
                "1",
            ],
            "-INT",
            2,
        ),
    ];
    for (arguments, signal, code) in cases {
        let place = Place::new();
        let mut command = place.crash_command(arguments);
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let has_begun = || std::fs::read(place.path("pids")).is_ok_and(|it| it.ends_with(b"\n"));
        while !has_begun() && child.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_millis(5));
        }
        Command::new("sh")
            .args(["-c", &format!("kill {signal} {}", child.id())])
            .status()
            .unwrap();
        let ran = Ran::from(child.wait_with_output().unwrap());
        assert_eq!(ran.code, Some(code), "{ran:?}");
        assert_has(&(ran.stdout + &ran.stderr), "nterrupted");
        assert!(!is_any_alive(&place.read("pids")));
        place.assert_no_scratch();
    }
}

#[test]
fn a_recipe_knows_its_folder_and_a_flag_overrides_it() {
    let place = Place::new();
    std::fs::create_dir_all(place.path("project/start")).unwrap();
    place.write("project/start/f", "old\n");
    place.write("project/save", "echo new > n; mv n f");
    place.write(
        "project/recipe.toml",
        "title = '<save>'\ndir = 'start'\nrun = 'sh \"$TREEFALL_ORIGIN/save\"'\ndisk = 'kill'",
    );
    place.crash(&["project/recipe.toml", "--junit", "junit.xml"], 0);
    assert_has(
        &place.read("junit.xml"),
        r#"<testcase classname="&lt;save&gt;" name="crash""#,
    );
    place.crash(
        &[
            "project/recipe.toml",
            "--disk",
            "posix",
            "--junit",
            "junit.xml",
        ],
        1,
    );
    assert_has(&place.read("junit.xml"), r#"failures="1""#);
    assert_has(&place.read("junit.xml"), "sync n before renaming it to f");
}

#[test]
fn a_test_passes_or_panics_with_the_finding() {
    let place = Place::new();
    let program = Program::new("echo new > n; mv n f")
        .setup(OLD)
        .check(SAVED)
        .out(place.path("kept"));
    program.clone().disk(DiskKind::Kill).test();
    let panic = catch_unwind(|| program.test()).unwrap_err();
    assert_has(
        panic.downcast_ref::<String>().unwrap(),
        "sync n before renaming it to f",
    );
    assert_eq!(place.read("kept/1/folder/f"), "");
    Program::load(repository("scenarios/programs/rename-and-sync.toml"))
        .unwrap()
        .test();
}
