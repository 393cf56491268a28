//! The subject `art`: its scenarios, its Plan format, and `treefall check` on a tree's directory.

use treefall_engine::art::Art;

use crate::support::{
    Place, assert_has, assert_scenarios_withstand_faults, assert_traces, replay_with_each,
};

fn plan(steps: &str) -> String {
    format!("version = 1\nsubject = \"art\"\nsteps = [\n{steps}\n]\n")
}

#[test]
fn each_scenario_has_its_reviewed_trace() {
    assert_traces("art");
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn the_scenarios_pass_under_seeded_faults_and_a_sweep() {
    assert_scenarios_withstand_faults("art");
}

#[test]
fn the_scenarios_show_the_flaws_that_they_are_about() {
    for (scenario, bug, harm) in [
        (
            "3-rename-replay",
            "replay-twice",
            r#"key "final" is wrong (expected "1", found "2")"#,
        ),
        ("5-failed-batch", "partial-batch", r#"key "a" is lost"#),
    ] {
        let line = format!("replay @scenarios/art/{scenario}.toml --plant {bug}");
        assert_has(&Place::new().run(&line, 1).stdout, harm);
    }
}

/// Version 1 of the format, with every field of every op. It must replay in every later release.
#[test]
fn the_version_1_fixture_replays() {
    let line = "replay @sim/tests/harness/fixtures/art-plan-v1.toml";
    assert_eq!(Place::new().json(line, 0)["steps"], 17);
}

#[test]
fn a_wrong_expectation_fails_and_a_malformed_step_is_bad_input() {
    let place = Place::new();
    for (step, code, part) in [
        (r#"{ op = "list", expect = ["b"] }"#, 1, "`expectation`"),
        (
            r#"{ op = "expect", frames = ["", "a"] }"#,
            1,
            "`expectation`",
        ),
        (r#"{ op = "expect", dirty = [] }"#, 1, "`expectation`"),
        (r#"{ op = "expect", evicted = [""] }"#, 1, "`expectation`"),
        (r#"{ op = "list", delimiter = "//" }"#, 2, "one byte"),
        (
            r#"{ op = "transaction", calls = [{ op = "list", delimiter = "" }] }"#,
            2,
            "one byte",
        ),
        (
            r#"{ op = "transaction", calls = [], end = "abort" }"#,
            2,
            "abort",
        ),
        (
            r#"{ op = "batch", changes = [{ op = "get", key = "a" }] }"#,
            2,
            "get",
        ),
        (
            r#"{ op = "rename", from = "a", to = { repeat = "a", length = 65537 } }"#,
            2,
            "65536",
        ),
    ] {
        place.write(
            "p.toml",
            plan(&format!(
                r#"{{ op = "put", key = "a", value = "1" }}, {step}"#
            )),
        );
        let ran = place.run("replay p.toml", code);
        assert_has(&(ran.stdout + &ran.stderr), part);
    }
}

#[test]
fn check_reads_the_frames_and_the_log() {
    let place = Place::new();
    let art = Art::open(place.path("tree")).unwrap();
    art.put("in the checkpoint", "").unwrap();
    art.checkpoint().unwrap();
    art.put("in the log", "").unwrap();
    art.put("after that", "").unwrap();
    assert_has(&place.run("check tree", 2).stderr, "in use");
    drop(art);
    let report = place.json("check tree", 0);
    assert_eq!(
        (&report["roots"][0]["entries"], &report["log_records"]),
        (&3.into(), &2.into())
    );

    for (file, text) in [
        ("tree/log.treefall", "in the log"),
        ("tree/frames.treefall", "in the checkpoint"),
    ] {
        let intact = std::fs::read(place.path(file)).unwrap();
        let mut damaged = intact.clone();
        let at = intact
            .windows(text.len())
            .position(|bytes| bytes == text.as_bytes());
        damaged[at.unwrap()] ^= 1;
        place.write(file, &damaged);
        assert_has(&place.run("check tree", 1).stdout, "damaged");
        assert_eq!(std::fs::read(place.path(file)).unwrap(), damaged);
        place.write(file, intact);
    }
    std::fs::create_dir(place.path("other")).unwrap();
    assert_has(&place.run("check other", 2).stderr, "not a Treefall store");
}

/// The saved Plan counts the writes of a recovery, which a change to the engine could add to.
#[test]
fn a_kept_log_survives_a_crash_however_many_writes_find_no_room() {
    let repeats = (0..30).map(|count| format!("repeat = {count}"));
    let replayed = replay_with_each("art-kept-log-is-written-again", "repeat = 12", repeats);
    assert!(replayed["probes"]["log-kept-at-open"].as_u64() > Some(0));
}
