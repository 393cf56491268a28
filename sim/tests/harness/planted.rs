//! Each planted bug is caught and shrunk, and each saved failure keeps its teeth.

use crate::support::{Place, assert_has, repository};

fn bugs() -> Vec<String> {
    let listed = Place::new().json("list bugs", 0);
    let names = listed.as_array().unwrap().iter();
    names
        .map(|bug| bug["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn each_bug_is_caught_shrunk_and_replayed() {
    for bug in bugs() {
        let place = Place::new();
        let failure = &place.json(&format!("run --plant {bug}"), 1)["failures"][0];
        assert!(failure["steps"].as_u64().unwrap() <= 12, "{bug}: {failure}");
        let file = failure["file"].as_str().unwrap();
        assert!(file.ends_with(&format!("{}.toml", failure["seed"])));
        let again = &place.json(&format!("replay {file}"), 1)["failures"][0];
        assert_eq!(
            (&again["check"], &again["message"]),
            (&failure["check"], &failure["message"])
        );
        place.run(&format!("replay {file} --no-plant"), 0);
    }
}

#[test]
fn a_failure_that_needs_all_its_steps_is_shrunk_in_miniature() {
    let file = "@sim/tests/harness/fixtures/needs-all-its-steps.toml";
    let found = Place::new().json(&format!("shrink {file} --plant read-error-as-absent"), 1);
    let failure = &found["failures"][0];
    assert!(failure["steps"].as_u64().unwrap() <= 10, "{failure}");
}

#[test]
fn each_regression_fails_again_with_its_bug() {
    let place = Place::new();

    for bug in bugs() {
        let file = format!("scenarios/regressions/{bug}.toml");
        let failure = &place.json(&format!("replay @{file} --plant {bug}"), 1)["failures"][0];
        let saved = std::fs::read_to_string(repository(&file)).unwrap();
        assert_has(&saved, &format!("`{}`", failure["check"].as_str().unwrap()));
    }
}

#[test]
fn a_failure_tells_what_became_of_each_unsynced_write_and_how_to_replay_it() {
    let ran = Place::new().run("run --plant root-before-sync", 1);
    for part in [
        "treap, seed ",
        "the power fails",
        "unsynced write of",
        " replay reports/latest/treap/",
    ] {
        assert_has(&ran.stdout, part);
    }
    assert_has(&ran.stdout, " --plant root-before-sync\n");
}

#[test]
fn shrink_keeps_the_failure_and_leaves_its_input_alone() {
    let place = Place::new();
    let original =
        std::fs::read_to_string(repository("scenarios/6-persist-after-mutation.toml")).unwrap();
    place.write("p.toml", &original);
    assert_has(&place.run("shrink p.toml", 0).stderr, "nothing to shrink");
    place.write(
        "small.toml",
        place
            .run("shrink p.toml --plant drop-flushed-child", 1)
            .stdout,
    );
    let failure = &place.json("replay small.toml", 1)["failures"][0];
    assert_eq!(failure["check"], "durability");
    assert!(failure["steps"].as_u64().unwrap() <= 6, "{failure}");
    assert_eq!(place.read("p.toml"), original);
}
