//! Which kept states a search replaces, two searches at once, and a terminal that hangs up.

use std::fs;
use std::os::unix::fs::symlink;
use std::panic::catch_unwind;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use treefall::Program;

use super::OLD;
use crate::support::{Place, Ran, assert_has};

const OVERWRITE: &str = "echo new > f";
/// It makes the file `waiting`, and then waits for `go`.
const WAIT: &str = r#"(cd "$TREEFALL_ORIGIN"; : > waiting; until test -e go; do sleep 0.01; done)"#;

impl Place {
    /// Runs a search that has one failure, and returns where that is kept.
    #[track_caller]
    fn kept(&self, flags: &str) -> String {
        let found = self.search([OLD, OVERWRITE, ""], &format!("--disk kill {flags}"), 1);
        found["failures"][0]["file"].as_str().unwrap().to_owned()
    }

    fn shell(&self, script: &str) {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(self.path(""));
        assert!(shell.status().unwrap().success(), "{script}");
    }

    fn count(&self, folder: &str) -> usize {
        fs::read_dir(self.path(folder)).unwrap().count()
    }

    /// Starts `command`, and returns once that has got to [`WAIT`].
    fn start(&self, mut command: Command) -> Child {
        let child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        self.wait_for("waiting");
        child.unwrap()
    }

    fn release(&self, child: Child) -> Ran {
        self.write("go", "");
        child.wait_with_output().unwrap().into()
    }
}

#[test]
fn a_state_that_a_user_has_copied_moved_or_changed_stays() {
    for (change, survivor) in [
        ("cp -a 1 mine", "mine/state.json"),
        ("cp -a 1 7", "7/state.json"),
        ("mv 1 2", "2/state.json"),
        ("mkdir app; echo {} > app/state.json", "app/state.json"),
        ("echo mine > 1/notes", "1/notes"),
        ("echo mine > 1/folder/notes", "1/folder/notes"),
        ("echo mine > 1/folder/f", "1/folder/f"),
        ("mv 1 ../../away; ln -s ../../away 1", "1/state.json"),
    ] {
        let place = Place::new();
        assert_eq!(place.kept("--out o"), "o/crash/1");
        place.shell(&format!("cd o/crash; {change}"));
        let survivor = format!("o/crash/{survivor}");
        let (before, kept) = (place.read(&survivor), place.kept("--out o"));
        assert_eq!(place.kept("--out o"), kept, "{change}");
        assert_eq!(
            fs::read_to_string(place.path(survivor)).ok(),
            Some(before),
            "{change}"
        );
        assert_eq!(place.count("o/crash"), 2, "{change}");
    }
}

#[test]
fn a_link_in_a_state_goes_and_its_target_stays() {
    let place = Place::new();
    place.shell("mkdir mine; echo mine > mine/f");
    let setup = format!(r#"{OLD}; ln -s "$TREEFALL_ORIGIN/mine" link"#);
    for _ in 0..2 {
        place.search([&setup, OVERWRITE, ""], "--disk kill --out o", 1);
    }
    assert_eq!(
        (place.count("o/crash"), &*place.read("mine/f")),
        (1, "mine\n")
    );
}

#[test]
fn a_state_stays_while_it_is_an_input_and_is_replaced_later() {
    for dir in [
        "reports/latest/crash/1/folder",
        "reports/latest/crash",
        "link",
    ] {
        let place = Place::new();
        assert_eq!(place.kept(""), "reports/latest/crash/1");
        symlink("reports/latest/crash/1/folder", place.path("link")).unwrap();
        assert_eq!(
            place.kept(&format!("--dir {dir}")),
            "reports/latest/crash/2"
        );
        assert_eq!(place.read("reports/latest/crash/1/folder/f"), "");
        assert_eq!(place.kept(""), "reports/latest/crash/1");
        assert_eq!(place.count("reports/latest/crash"), 1);
    }
}

#[test]
fn a_state_stays_while_another_run_checks_it_again() {
    let place = Place::new();
    let first = place.kept("");
    let mut again = place.command(&format!("crash --again {first} --check"));
    again.arg(WAIT);
    let again = place.start(again);
    let second = place.kept("");
    assert_eq!(place.release(again).code, Some(0));
    assert_ne!(second, first);
}

#[test]
fn results_do_not_pile_up_when_the_folder_that_is_copied_holds_them() {
    let place = Place::new();
    for _ in 0..3 {
        assert_eq!(place.kept("--dir . --out o"), "o/crash/1");
    }
    assert!(!place.path("o/crash/1/folder/o/crash/1").exists());

    fs::create_dir(place.path("notes")).unwrap();
    for _ in 0..2 {
        let mut command = place.crash_command(&["--dir", ".", "--setup", OLD, "--run", OVERWRITE]);
        let ran = command.current_dir(place.path("notes")).output().unwrap();
        assert_eq!(ran.status.code(), Some(1));
    }
    assert_eq!((place.count("notes"), place.count("tmp")), (0, 1));
}

#[test]
fn each_of_two_runs_at_once_has_its_own_results() {
    let place = Place::new();
    let flags = ["--disk", "kill", "--junit", "junit.xml", "--json"];
    for _ in 0..2 {
        let mut slow = place.crash_command(&["--run", "echo new > slow", "--setup"]);
        slow.arg(format!("echo old > slow; {WAIT}")).args(flags);
        let slow = place.start(slow);
        let mut quick = place.crash_command(&["--run", "echo new > quick", "--setup"]);
        let quick = quick.arg("echo old > quick").args(flags).output().unwrap();
        let slow = place.release(slow);
        for (ran, name, folder, junit) in [
            (slow, "slow", "reports/latest", "reports/latest/junit.xml"),
            (quick.into(), "quick", "reports/latest/run-2", "junit.xml"),
        ] {
            let summary: Value = serde_json::from_str(&ran.stdout).unwrap();
            let kept = summary["failures"][0]["file"].as_str().unwrap();
            let complaint = format!("`{name}` is empty");
            assert_has(&place.crash(&["--again", kept], 1).stdout, &complaint);
            assert_eq!(kept, format!("{folder}/crash/1"));
            for file in [
                &format!("{folder}/report.html"),
                &format!("{folder}/summary.json"),
                junit,
            ] {
                assert_has(&place.read(file), &complaint);
            }
            assert_has(&ran.stderr, folder);
        }
        place.shell("rm go waiting");
    }
}

#[test]
fn a_test_replaces_its_own_states_and_neither_its_input_nor_those_of_another_test() {
    let place = Place::new();
    let program = Program::new(OVERWRITE).setup(OLD).out(place.path("kept"));
    let program = program.disk(treefall::disk::DiskKind::Kill);
    let fail = |program: Program| assert!(catch_unwind(|| program.test()).is_err());
    program.clone().check("true").test();
    assert!(!place.path("kept").exists());
    fail(program.clone());
    fail(program.clone());
    assert!(!place.path("kept/2").exists());
    fail(program.clone().dir(place.path("kept/1/folder")));
    assert!(place.path("kept/2").exists());
    std::thread::spawn(move || fail(program)).join().unwrap();
    assert!(place.path("kept/3").exists());
}

#[test]
fn under_nohup_a_hangup_changes_nothing() {
    let place = Place::new();
    let mut nohup = Command::new("nohup");
    nohup.args([
        env!("CARGO_BIN_EXE_treefall"),
        "crash",
        "--run",
        OVERWRITE,
        "--setup",
    ]);
    nohup
        .arg(format!("{OLD}; {WAIT}"))
        .current_dir(place.path(""));
    let child = place.start(nohup);
    place.shell(&format!("kill -s HUP {}", child.id()));
    let ran = place.release(child);
    assert_eq!(ran.code, Some(1), "{ran:?}");
    assert!(!ran.stdout.contains("Interrupted"), "{ran:?}");
}

#[test]
#[ignore = "it needs Python"]
fn a_terminal_that_closes_leaves_the_results_so_far_and_no_scratch_folder() {
    let in_terminal = "import os, pty, sys, time
child, terminal = pty.fork()
if child == 0: os.execv(sys.argv[1], sys.argv[1:])
while not os.path.exists('waiting'): time.sleep(0.01)
os.close(terminal)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))";
    let place = Place::new();
    place.shell("mkdir tmp");
    let check = format!("test -s f || {WAIT}");
    let mut python = Command::new("python3");
    python.args(["-c", in_terminal, env!("CARGO_BIN_EXE_treefall"), "crash"]);
    python.args(["--setup", OLD, "--run", OVERWRITE, "--check", &check]);
    python
        .current_dir(place.path(""))
        .env("TMPDIR", place.path("tmp"));
    let status = python.status().unwrap();
    place.write("go", "");
    assert_eq!(status.code(), Some(2));
    assert_has(&place.read("reports/latest/report.html"), "Interrupted");
    place.assert_no_scratch();
}
