//! The main job and `run`.

use serde_json::Value;

use crate::support::{Place, Ran, assert_has};

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn the_main_job_runs_the_scenarios_and_each_subject_in_an_empty_directory() {
    let place = Place::new();
    let ran = place.run("", 0);
    assert!(ran.stdout.lines().count() <= 30, "{}", ran.stdout);
    assert!(ran.stdout.starts_with("scenarios: "), "{}", ran.stdout);
    assert_has(&ran.stdout, "Every check held");
    for subject in treefall::subjects() {
        assert_has(&ran.stdout, &format!("\n{}: ", subject.name()));
    }
    assert_eq!(ran.stderr, "", "progress is for a terminal only");
    assert_has(&place.read("reports/latest/report.html"), "7-full-cycle");
}

#[test]
fn a_default_campaign_passes_is_not_small_and_reaches_every_probe() {
    for subject in ["treap", "treap-file"] {
        let summary = Place::new().json(&format!("run --subject {subject}"), 0);
        let number = |value: &Value| value.as_u64().unwrap();
        let seeds = number(&summary["seeds"]);
        assert!(number(&summary["steps"]) >= 200 * seeds);
        assert!(20 * number(&summary["large_seeds"]) >= seeds);
        assert!(2 * number(&summary["crashes_on_unsynced"]) >= number(&summary["faults"]["crash"]));
        for (fault, count) in summary["fault_seeds"].as_object().unwrap() {
            assert!(
                100 * number(count) >= seeds,
                "{subject}: {fault} took effect in {count} seeds"
            );
        }
        for (probe, count) in summary["probes"].as_object().unwrap() {
            assert!(number(count) > 0, "{subject} never reached {probe}");
        }
    }
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn the_digest_depends_on_the_seeds_and_on_nothing_else() {
    let place = Place::new();
    let digest = |flags: &str| place.json(&format!("run {flags}"), 0)["digest"].clone();
    let first = digest("--seeds 0..16 --jobs 1");
    assert_eq!(digest("--seeds 0..16 --jobs 3"), first);
    assert_eq!(digest("--seeds 0..16 --check-determinism"), first);
    assert_ne!(digest("--seeds 1..17"), first);
}

#[test]
fn a_seed_and_its_printed_plan_do_the_same() {
    let place = Place::new();
    place.write(
        "p.toml",
        place
            .run("plan --subject treap-file --seed 0 --steps 150", 0)
            .stdout,
    );
    let seeded = place.json("run --subject treap-file --seed 0 --steps 150", 0);
    assert_eq!(seeded["steps"], 150);
    assert_eq!(place.json("replay p.toml", 0)["digest"], seeded["digest"]);
}

#[test]
fn the_summary_names_what_never_fired() {
    let ran = Place::new().run("run --subject treap --seed 0 --steps 1 --verbose", 0);
    let (_, unfired) = ran.stdout.split_once("never fired").unwrap();
    assert_has(unfired, "bit-rot");
    assert_has(unfired, "batch-fallback");
}

#[test]
fn a_subjects_name_matches_in_any_letter_case() {
    let place = Place::new();
    let summary = place.json("run --subject MassTree --subject masstree --seed 0", 0);
    assert_eq!(
        (&summary["subjects"][0]["name"], &summary["seeds"]),
        (&"masstree".into(), &1.into())
    );
    place.write("p.toml", "version = 1\nsubject = \"XTree\"\nsteps = []");
    place.run("replay p.toml --subject ART", 0);
    place.run("replay p.toml", 0);
}

#[test]
fn a_failure_gives_what_was_lost_then_the_steps_and_then_the_io() {
    let said = Place::new()
        .run("run --plant skip-directory-sync", 1)
        .stdout;
    let (_, said) = said.rsplit_once("\ntreap-file, seed ").unwrap();
    let places = [
        " is lost",
        "check `durability`",
        "steps = [",
        "the power fails",
    ]
    .map(|part| said.find(part));
    assert!(places[0].is_some() && places.is_sorted(), "{said}");
}

#[cfg(target_os = "linux")]
#[test]
fn results_that_cannot_be_printed_are_no_success() {
    let place = Place::new();
    for line in [
        "run --subject treap --seed 0",
        "list checks --json",
        "plan --seed 0",
        "--help",
    ] {
        let full = std::fs::File::create("/dev/full").unwrap();
        let ran = Ran::from(place.command(line).stdout(full).output().unwrap());
        assert_eq!(ran.code, Some(2), "{line}");
        assert_has(&ran.stderr, "cannot write to standard output");
        let (reader, closed) = std::io::pipe().unwrap();
        drop(reader);
        assert!(
            place
                .command(line)
                .stdout(closed)
                .status()
                .unwrap()
                .success()
        );
    }
}

#[test]
fn each_list_has_names_and_descriptions() {
    for (what, name) in [
        ("subjects", "treap-file"),
        ("faults", "torn-write"),
        ("checks", "child-object-id"),
        ("bugs", "skip-ancestors"),
    ] {
        let listed = Place::new().json(&format!("list {what}"), 0);
        let rows = listed.as_array().unwrap();
        assert!(rows.iter().any(|row| row["name"] == name));
        assert!(
            rows.iter()
                .all(|row| row["about"].as_str().unwrap().ends_with('.'))
        );
        assert!(
            rows.iter()
                .all(|row| row["subject"].is_string() == (what == "bugs"))
        );
    }
}

#[cfg(unix)]
#[test]
fn ctrl_c_sigterm_and_sighup_print_the_results_so_far() {
    use std::os::unix::process::CommandExt;
    use std::process::{Command, Stdio};
    use std::time::Duration;

    // A terminal signals the whole group, and `timeout` the command and then the group.
    for kill in [
        "kill -s INT -- -$0",
        "kill -s TERM $0; kill -s TERM -- -$0",
        "kill -s HUP $0; kill -s HUP -- -$0",
    ] {
        let place = Place::new();
        let mut endless =
            place.command("run --subject treap --seeds 0.. --jobs 1 --out out --json");
        let child = endless
            .process_group(0)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        // The folder is made once signals are caught.
        while !place.path("out").exists() {
            std::thread::sleep(Duration::from_millis(10));
        }
        std::thread::sleep(Duration::from_millis(300));
        let mut shell = Command::new("sh");
        shell
            .args(["-c", kill, &child.id().to_string()])
            .status()
            .unwrap();
        let output = child.wait_with_output().unwrap();
        let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(
            (output.status.code(), &summary["interrupted"]),
            (Some(2), &true.into())
        );
        assert!(summary["seeds"].as_u64().unwrap() > 0);
    }
}
