//! Results that a team's CI can rely on from one run to the next.

use std::collections::BTreeSet;

use super::{OLD, SAVE, SAVED, of_each};
use crate::support::{Place, Ran, assert_has};

/// It syncs neither the file nor the folder.
const CARELESS: &str = "t=$(mktemp -p . XXXXXXXX); echo new > $t; mv $t f; echo saved";
/// Recipes hold these, so they must not change.
const UNSYNCED_FILE: &str = "c577fd";
const UNSYNCED_FOLDER: &str = "294616";

#[test]
fn an_id_is_the_same_for_any_seed_jobs_temporary_name_or_length_of_run() {
    let place = Place::new();
    let temporary = |name: &str| CARELESS.replace("$(mktemp -p . XXXXXXXX)", name);
    for (run, flags) in [
        (CARELESS.to_owned(), "--jobs 1"),
        (temporary("f.$$"), "--seed 7"),
        (temporary("tmpabcxyz"), "--jobs 3"),
        (
            format!("for n in 1 2 3; do {CARELESS}; done"),
            "--seed 3 --budget 60",
        ),
    ] {
        let found = place.search([OLD, &run, SAVED], flags, 1);
        let ids = BTreeSet::from_iter(of_each(&found, "/id").into_iter().flatten());
        assert_eq!(
            ids,
            BTreeSet::from([UNSYNCED_FILE, UNSYNCED_FOLDER]),
            "{run}"
        );
    }
    let other = place.search(["echo old > g", "echo new > t; mv t g", ""], "", 1);
    assert_ne!(other["failures"][0]["id"], UNSYNCED_FILE);
}

#[test]
fn an_accepted_failure_is_listed_and_hides_no_other() {
    let place = Place::new();
    let recipe = |run: &str| {
        format!(
            "setup = '{OLD}'\nrun = '{run}'\ncheck = '{SAVED}'\n[accept]\n{UNSYNCED_FOLDER} = 'only <a> cache'"
        )
    };
    place.write("r.toml", recipe(CARELESS));
    let ran = place.crash(&["r.toml"], 1);
    assert_has(
        &ran.stdout,
        &format!("id      {UNSYNCED_FOLDER}, accepted: only <a> cache"),
    );
    assert_has(&ran.stdout, "FAILED: 1 failure.");
    let ran = place.crash(
        &[
            "r.toml",
            "--accept",
            UNSYNCED_FILE,
            "--junit",
            "junit.xml",
            "--out",
            "o",
        ],
        0,
    );
    assert_has(
        &ran.stdout,
        "Every check held, but for 2 accepted failures.",
    );
    let junit = place.read("junit.xml");
    assert_has(
        &junit,
        &format!(
            r#"name="failure {UNSYNCED_FOLDER}"><skipped message="{UNSYNCED_FOLDER}, accepted: only &lt;a&gt;"#
        ),
    );
    assert_has(&junit, r#"failures="0""#);
    assert_eq!(
        place.json("report o --out merged", 0)["failures"][1]["accepted"],
        true
    );

    place.write("r.toml", recipe(SAVE));
    assert_has(
        &place.crash(&["r.toml"], 0).stdout,
        &format!("The accepted failure {UNSYNCED_FOLDER} no longer occurs."),
    );
    assert_has(
        &place.crash(&["r.toml", "--accept", "1"], 2).stderr,
        "`1` is no id of a failure",
    );
}

#[test]
fn junit_names_are_the_same_from_run_to_run() {
    let place = Place::new();
    let names = || {
        place.search([OLD, CARELESS, SAVED], "--junit junit.xml", 1);
        let junit = place.read("junit.xml");
        BTreeSet::from_iter(
            junit
                .split("<testcase ")
                .skip(1)
                .map(|it| it.split("><").next().unwrap().to_owned()),
        )
    };
    let first = names();
    assert_eq!((first.len(), &first), (2, &names()));
}

#[test]
fn a_recipe_names_variables_that_the_result_shows_and_a_kept_state_keeps() {
    let place = Place::new();
    let check = r#"test "$STRICT" != yes || test -s f"#;
    place.write("r.toml", format!("setup = '{OLD}'\nrun = 'echo new > f'\ncheck = '{check}'\njobs = 1\nvariables = {{ STRICT = 'no' }}"));
    assert_has(&place.crash(&["r.toml"], 0).stdout, "With STRICT=no.");
    let ran = Ran::from(
        place
            .crash_command(&["r.toml", "--out", "o"])
            .env("STRICT", "yes")
            .output()
            .unwrap(),
    );
    assert_has(&ran.stdout, "With STRICT=yes.");
    assert_has(&place.read("o/report.html"), "With STRICT=yes.");
    place.crash(&["--again", "o/crash/1"], 1);
    place.crash(&["r.toml", "--variable", "STRICT=yes"], 1);
    assert_has(
        &place.crash(&["r.toml", "--variable", "A B=1"], 2).stderr,
        "no name for a variable",
    );
}

#[test]
fn a_test_accepts_a_failure_and_requires_coverage_as_the_command_does() {
    let place = Place::new();
    let program = || {
        treefall::Program::new(CARELESS)
            .setup(OLD)
            .check(SAVED)
            .out(place.path("o"))
            .jobs(1)
    };
    let passes = |program: treefall::Program| std::panic::catch_unwind(|| program.test()).is_ok();
    let accepting = || program().accept(UNSYNCED_FILE).accept(UNSYNCED_FOLDER);
    assert!(passes(accepting().require(treefall::Reach::Everything)));
    assert!(!passes(
        accepting().require(treefall::Reach::Everything).budget(3)
    ));
    assert!(!passes(program().accept(UNSYNCED_FILE)));
}
