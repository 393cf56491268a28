//! The subject `masstree`, and races on each engine.

use crate::support::{Place, assert_has, files_in, replay_with_each};

fn plan(subject: &str, steps: &str) -> String {
    format!("version = 1\nsubject = \"{subject}\"\nsteps = [\n{steps}\n]\n")
}

#[test]
fn each_masstree_scenario_has_its_reviewed_trace() {
    let place = Place::new();
    for path in files_in("scenarios/masstree") {
        let name = path.file_stem().unwrap().display().to_string();
        let ran = place.run(
            &format!("replay @scenarios/masstree/{name}.toml --trace"),
            0,
        );
        let (trace, _verdict) = ran.stdout.rsplit_once("\nok ").unwrap();
        insta::with_settings!({
            snapshot_path => "../../../reports/traces/masstree",
            prepend_module_to_snapshot => false,
            omit_expression => true,
        }, { insta::assert_snapshot!(name, trace) });
    }
}

#[test]
fn the_scenario_of_a_split_shows_each_flaw_on_its_own_reader() {
    for (bug, harm) in [
        ("no-sibling-chase", r#"get "d" => absent"#),
        ("unvalidated-miss", r#"get "c" => absent"#),
    ] {
        let line = format!("replay @scenarios/masstree/3-get-against-split.toml --plant {bug}");
        let ran = Place::new().run(&line, 1);
        assert_has(&ran.stdout, "check `linearizability` failed");
        assert_has(&ran.stdout, harm);
    }
}

/// Version 1 of the format, with every field of every op. It must replay in every later release.
#[test]
fn the_version_1_fixtures_replay() {
    for (name, steps) in [("masstree", 7), ("treap-threads", 2), ("art-threads", 2)] {
        let line = format!("replay @sim/tests/harness/fixtures/{name}-v1.toml");
        assert_eq!(Place::new().json(&line, 0)["steps"], steps);
    }
}

/// The saved Plan has one yield, which a change to the engine could move off its mark.
#[test]
fn a_radix_tree_recovers_what_readers_could_see_wherever_a_put_yields() {
    let yields = (0..60).map(|points| format!("[{points}]"));
    let replayed = replay_with_each("art-applied-out-of-log-order", "[8]", yields);
    assert_eq!(replayed["checks"]["linearizability"], 60);
}

#[test]
fn races_repeat_exactly_on_any_number_of_jobs() {
    for subject in ["masstree", "treap-threads", "art-threads"] {
        let [once, twice] = ["--jobs 1", "--jobs 2 --check-determinism"].map(|flags| {
            Place::new().json(&format!("run --subject {subject} --seeds 0..12 {flags}"), 0)
        });
        assert_eq!(once["digest"], twice["digest"]);
        assert!(once["checks"]["linearizability"].as_u64().unwrap() > 100);
    }
}

#[test]
fn what_a_subject_cannot_do_is_bad_input() {
    let race = |clients: &str| format!(r#"{{ op = "race", clients = [{clients}] }}"#);
    let get = r#"[{ op = "get", key = "a" }],"#;
    let long = r#"{ repeat = "k", length = 65537 }"#;
    let place = Place::new();
    for (subject, step, cause) in [
        (
            "masstree",
            r#"{ op = "crash" }"#.to_owned(),
            "lives in memory",
        ),
        (
            "masstree",
            r#"{ op = "reopen" }"#.to_owned(),
            "lives in memory",
        ),
        (
            "masstree",
            r#"{ op = "commit", faults = [{ kind = "kill" }] }"#.to_owned(),
            "lives in memory",
        ),
        (
            "masstree",
            format!(r#"{{ op = "put", key = {long}, value = 1 }}"#),
            "the limit is 65536",
        ),
        ("masstree", race(&get.repeat(7)), "6 clients at most"),
        (
            "masstree",
            race(r#"[{ op = "get", key = "a", yield = [1] }]"#),
            "unknown field `yield`",
        ),
        (
            "treap-threads",
            race(r#"[{ op = "rename", from = 1, to = 2 }]"#),
            "cannot `rename`",
        ),
        (
            "art-threads",
            race(&format!(r#"[{{ op = "delete", key = {long} }}]"#)),
            "the limit is 65536",
        ),
    ] {
        place.write("p.toml", plan(subject, &step));
        let ran = place.run("replay p.toml", 2);
        assert_has(&ran.stderr, "p.toml:4");
        assert_has(&ran.stderr, cause);
    }
}
