//! A wrong program does not pass, and a run that has judged nothing does not look like a pass.

use std::net::TcpListener;
use std::os::unix::net::UnixListener;

use serde_json::json;

use super::{OLD, SAVED, case, of_each};
use crate::support::{Place, assert_has};

const SAVE: &str = "echo new > next; sync next; mv next f; sync .";

#[test]
fn with_no_check_what_is_copied_or_merged_into_an_old_file_must_survive_somewhere() {
    let setup = "echo one > a; echo two > b";
    for make in ["cp a t", "cat a b > t"] {
        let found =
            Place::new().search([setup, &format!("{make}; sync t; mv t b; rm a"), ""], "", 1);
        assert_has(
            found["failures"][0]["output"].as_str().unwrap(),
            "`a` is gone",
        );
        Place::new().search(
            [setup, &format!("{make}; sync t; mv t b; sync .; rm a"), ""],
            "",
            0,
        );
    }
}

#[test]
fn a_folder_that_is_built_outside_needs_a_sync_of_its_own() {
    let check = r#"! grep -q saved "$TREEFALL_OUTPUT" || test -e d/f"#;
    for (sync, code) in [("../d/f", 1), ("../d/f ../d", 0)] {
        let run =
            format!("mkdir ../d; echo new > ../d/f; sync {sync}; mv ../d d; sync .; echo saved");
        let found = Place::new().search(["", &run, check], "", code);
        assert!(
            of_each(&found, "/fix")
                .iter()
                .all(|it| it.unwrap().starts_with("sync the folder that holds d/f"))
        );
    }
}

#[test]
#[ignore = "needs a C compiler"]
fn unusual_calls_count_for_what_they_do_and_the_program_does_not_see_the_recorder() {
    let setup = format!("{} -o p && {OLD}", case("cc", "calls.c"));
    for (mode, code) in [
        ("msync-read-only", 1),
        ("msync-read-write", 0),
        ("vmsplice-first", 1),
        ("vmsplice-last", 0),
        ("inotify", 0),
        ("msync-flags", 0),
        ("sigchld", 0),
    ] {
        Place::new().search([&setup, &format!("./p {mode}"), SAVED], "", code);
    }
}

#[test]
fn output_that_all_comes_at_the_end_is_pointed_out_if_the_check_reads_it() {
    let said = |run: &str, check| {
        Place::new()
            .crash(&["--setup", OLD, "--run", run, "--check", check], 0)
            .stdout
    };
    let (late, early) = (
        format!("{SAVE}; echo saved"),
        format!("{SAVE}; echo saved; {SAVE}"),
    );
    assert_has(&said(&late, SAVED), "Buffering does that");
    assert!(!said(&early, SAVED).contains("Buffering"));
    assert!(!said(&late, "test -s f").contains("Buffering"));
}

#[test]
#[ignore = "needs Python"]
fn the_sockets_of_other_processes_are_named_and_the_runs_own_are_not() {
    let place = Place::new();
    let (_unix, tcp) = (
        UnixListener::bind(place.path("theirs")).unwrap(),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let (path, address) = (
        place.path("theirs").display().to_string(),
        tcp.local_addr().unwrap(),
    );
    place.write(
        "p.py",
        format!(
            r#"
from socket import AF_UNIX, create_connection, create_server, socket
own_tcp, own_unix = create_server(("127.0.0.1", 0)), create_server("own", family=AF_UNIX)
create_connection(own_tcp.getsockname()), socket(AF_UNIX).connect("own")
create_connection(("127.0.0.1", {})), socket(AF_UNIX).connect("{path}")
"#,
            address.port()
        ),
    );
    let found = place.search(
        [
            OLD,
            &format!(r#"python3 "$TREEFALL_ORIGIN/p.py" && {SAVE}"#),
            "",
        ],
        "",
        0,
    );
    assert_eq!(found["sockets"], json!([path, address.to_string()]));
}

#[test]
fn a_check_that_fails_before_the_run_is_told_the_likely_cause() {
    let outside = r#""$TREEFALL_ORIGIN/index""#;
    for (run, check, cause) in [
        (
            format!("echo f > {outside}; echo new > f"),
            format!("test -e $(cat {outside})"),
            "outside the folder, and so not simulated",
        ),
        (
            "echo new > f".to_owned(),
            "./check.sh".to_owned(),
            "$TREEFALL_ORIGIN",
        ),
        (
            "echo new > f".to_owned(),
            "test -e f".to_owned(),
            "with the folder empty",
        ),
    ] {
        assert_has(
            &Place::new()
                .crash(&["--run", &run, "--check", &check], 2)
                .stderr,
            cause,
        );
    }
}

#[test]
fn whenever_the_exit_is_2_junit_has_an_error_and_nothing_of_an_earlier_run() {
    let place = Place::new();
    place.write("bad.toml", "version = 1\nsteps = 3");
    let interrupts = "test ! -e next || kill -INT $PPID";
    for arguments in [
        &["--run", "exit 3"][..],
        &["--run", SAVE, "--check", "false"],
        &["--run", SAVE, "--check", interrupts, "--jobs", "1"],
        &["--run", SAVE, "--disk", "fat"],
        &["bad.toml"],
    ] {
        place.crash(&["--setup", OLD, "--run", SAVE, "--junit", "out.xml"], 0);
        assert_has(&place.read("out.xml"), r#"failures="0" errors="0""#);
        place.crash(&[arguments, &["--junit", "out.xml"]].concat(), 2);
        assert_has(
            &place.read("out.xml"),
            r#"tests="1" failures="0" errors="1""#,
        );
    }
    for line in ["replay bad.toml", "run --subject none", "report nowhere"] {
        place.write("out.xml", "<testsuites/>");
        place.run(&format!("{line} --junit=out.xml"), 2);
        assert_has(&place.read("out.xml"), "<error ");
    }
    place.run("replay bad.toml --junit bad.toml", 2);
    assert_has(&place.read("bad.toml"), "steps = 3");
}

#[test]
fn a_report_passes_over_lost_and_found() {
    let place = Place::new();
    place.search([OLD, SAVE, ""], "--out shards/1", 0);
    std::fs::create_dir(place.path("shards/lost+found")).unwrap();
    place.run("report shards/1 shards/lost+found/", 0);
    place.run("report shards/lost+found", 2);
}
