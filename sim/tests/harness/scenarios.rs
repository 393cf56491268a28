//! The scenarios, and Plan files as people write them.

use treefall::Plan;

use crate::support::{Place, assert_has, files_in, plan};

#[test]
fn each_scenario_has_its_reviewed_trace() {
    let place = Place::new();
    let scenarios = files_in("scenarios");
    assert_eq!(scenarios.len(), 7);
    for path in scenarios {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let ran = place.run(&format!("replay @scenarios/{name}.toml --trace"), 0);
        let (trace, _verdict) = ran.stdout.rsplit_once("\nok ").unwrap();
        insta::with_settings!({
            snapshot_path => "../../../reports/traces",
            prepend_module_to_snapshot => false,
            omit_expression => true,
        }, { insta::assert_snapshot!(name, trace) });
    }
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn the_scenarios_pass_under_seeded_faults_and_a_sweep() {
    let place = Place::new();
    for path in files_in("scenarios") {
        let file = format!("@scenarios/{}", path.file_name().unwrap().display());
        let seeded = place.json(&format!("replay {file} --seeds 0..100"), 0);
        assert_eq!(seeded["plans"][0]["faulted_runs"], 100);
        let swept = place.run(&format!("sweep {file}"), 0).stdout;
        assert_has(&swept, "crash states tried");
        assert!(!swept.contains("untried"), "{swept}");
    }
}

#[test]
fn a_sweep_and_seeded_faults_find_what_the_plan_as_written_does_not() {
    let place = Place::new();
    let planted = "@scenarios/2-persisted.toml --plant root-before-sync";
    place.run(&format!("replay {planted}"), 0);
    for command in ["sweep", "replay --seeds 0..200"] {
        let failure = &place.json(&format!("{command} {planted}"), 1)["failures"][0];
        assert!(failure["steps"].as_u64().unwrap() <= 3, "{failure}");
        place.run(&format!("replay {}", failure["file"].as_str().unwrap()), 1);
    }
    let short = place
        .run("sweep @scenarios/7-full-cycle.toml --budget 10", 0)
        .stdout;
    assert_has(&short, "10 crash states tried");
    assert_has(&short, "untried");
}

#[test]
fn scenario_6_loses_key_20_when_persist_drops_an_evicted_child() {
    let line = "replay @scenarios/6-persist-after-mutation.toml --plant drop-flushed-child";
    assert_has(&Place::new().run(line, 1).stdout, "key 20 is lost");
}

#[test]
fn a_wrong_expectation_fails() {
    let place = Place::new();
    for wrong in [
        r#"{ op = "get", key = "a", expect = "2" }"#,
        r#"{ op = "get", key = "a", absent = true }"#,
        r#"{ op = "range", expect = [] }"#,
        r#"{ op = "expect", evicted = ["a"] }"#,
        r#"{ op = "expect", written = ["a"] }"#,
    ] {
        place.write(
            "p.toml",
            plan(&format!(
                r#"{{ op = "put", key = "a", value = "1" }}, {wrong}"#
            )),
        );
        assert_eq!(
            place.json("replay p.toml", 1)["failures"][0]["check"],
            "expectation"
        );
    }
}

/// Version 1 of the format, with every field of every op. It must replay in every later release.
#[test]
fn the_version_1_fixture_replays_on_both_subjects() {
    for subject in ["treap", "treap-file"] {
        let line = format!("replay @sim/tests/harness/fixtures/plan-v1.toml --subject {subject}");
        assert_eq!(Place::new().json(&line, 0)["steps"], 51);
    }
}

#[test]
fn a_plan_means_the_same_however_it_was_saved() {
    let text = plan(
        r#"{ op = "put", key = "é", value = """1
2""" }, { op = "commit" }, { op = "evict-all" }, { op = "get", key = "é", expect = "1\n2" }"#,
    );
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let (marked, windows) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let forms: [Vec<u8>; 8] = [
        text.clone().into(),
        marked.clone().into(),
        windows.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        text.replace("put", "PUT")
            .replace("evict-all", "Evict_All")
            .into(),
    ];
    let place = Place::new();
    let digests = forms.map(|form| {
        place.write("p.toml", form);
        place.json("replay p.toml", 0)["digest"].clone()
    });
    assert!(
        digests.iter().all(|digest| *digest == digests[0]),
        "{digests:?}"
    );
}

#[test]
fn every_plan_reads_back_as_it_was_printed() {
    let subjects = treefall::subjects();
    for (subject, seed) in subjects
        .iter()
        .flat_map(|it| (0..15).map(move |seed| (it, seed)))
    {
        let text = subject.plan_from_seed(seed).to_string();
        assert_eq!(Plan::parse(&text, &subjects).unwrap().to_string(), text);
    }
}

/// A printed Plan leaves out each setting that is at its default, so saved Plans rely on these.
#[test]
fn the_default_settings_are_those_of_version_1() {
    let file = "file = { segment = 512, block = 256, page = 128, journal = 2048, \
                checkpoint = 4096, cache = 1024 }";
    let art = r#"medium = "disk", durability = "written", frame = 256, budget = 16777216, log = 16777216"#;
    let xtree = r#"medium = "disk", dimensions = 2, leaf = 2, fanout = 3, blocks = 3, overlap = 20, scale = "unit", spread = 15, extent = 0"#;
    for (subject, settings) in [
        ("treap-file", r#"structure = "map", seed = 0"#),
        ("art", art),
        ("xtree", xtree),
    ] {
        let text = format!(
            "version = 1\nsubject = {subject:?}\nsettings = {{ {settings}, {file} }}\nsteps = []"
        );
        let printed = Plan::parse(&text, &treefall::subjects())
            .unwrap()
            .to_string();
        assert!(!printed.contains("settings"), "{printed}");
    }
}

#[test]
fn a_fault_that_never_strikes_is_pointed_out() {
    let place = Place::new();
    let steps = r#"{ op = "put", key = "a", value = "1" },
        { op = "commit", faults = [{ kind = "write-error" }, { kind = "crash", at = 99 }] }"#;
    place.write("p.toml", plan(steps));
    let stderr = place.run("replay p.toml", 0).stderr;
    assert_eq!(
        stderr,
        "warning: p.toml: a `crash` fault of step 2 took no effect\n"
    );
}

#[test]
fn it_is_pointed_out_although_another_of_its_kind_strikes() {
    let place = Place::new();
    let steps = r#"{ op = "put", key = "a", value = "1" },
        { op = "commit", faults = [{ kind = "write-error" }] },
        { op = "commit", faults = [{ kind = "write-error", at = 99 }] }"#;
    place.write("p.toml", plan(steps));
    let stderr = place.run("replay p.toml", 0).stderr;
    assert_eq!(
        stderr,
        "warning: p.toml: a `write-error` fault of step 3 took no effect\n"
    );
}

#[test]
fn of_many_such_faults_the_first_few_are_named() {
    let place = Place::new();
    let step = r#"{ op = "commit", faults = [{ kind = "write-error", at = 99 }] },"#;
    place.write("p.toml", plan(&step.repeat(30)));
    let stderr = place.run("replay p.toml", 0).stderr;
    let last = Vec::from_iter(stderr.lines().skip(5));
    assert_eq!(last, ["warning: p.toml: nor did 25 more"]);
}

/// When an engine's calls change, a saved fault can come to miss them, and its Plan then tests nothing.
#[test]
fn each_fault_of_each_saved_plan_takes_effect() {
    // The fixes of these two took away the calls that their faults wait for, as each file says.
    let waiting = [
        "conversion-fails-after-its-commit.toml: a `read-error` fault of step 3 took no effect",
        "damaged-seal-lets-a-commit-be-discarded.toml: a `sync-error` fault of step 6 took no effect",
    ];
    let stderr = Place::new().run("replay @scenarios", 0).stderr;
    let warnings = stderr.lines().filter_map(|line| line.rsplit('/').next());
    assert_eq!(Vec::from_iter(warnings), waiting);
}
