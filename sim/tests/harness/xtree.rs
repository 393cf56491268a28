//! The subject `xtree`: its scenarios, its Plan format, and `treefall check` on an index's file.

use treefall_engine::Volume;
use treefall_engine::harness;
use treefall_engine::store::{FileStore, MemoryStore, ObjectStore};
use treefall_engine::xtree::{Options, Rect, XTree};

use crate::support::{Place, assert_has, assert_scenarios_withstand_faults, assert_traces};

#[test]
fn each_scenario_has_its_reviewed_trace() {
    assert_traces("xtree");
}

#[test]
fn the_scenarios_pass_under_seeded_faults_and_a_sweep() {
    assert_scenarios_withstand_faults("xtree");
}

#[test]
fn the_scenarios_show_the_flaws_that_they_are_about() {
    for (scenario, bug, harm) in [
        ("1-supernode", "stale-cache", "stands for object 102"),
        (
            "3-crash-in-a-conversion",
            "switch-before-commit",
            r#"in other, key "a" is lost"#,
        ),
    ] {
        let line = format!("replay @scenarios/xtree/{scenario}.toml --plant {bug}");
        assert_has(&Place::new().run(&line, 1).stdout, harm);
    }
}

#[test]
fn a_short_campaign_passes_and_reaches_each_probe_of_the_index() {
    let summary = Place::new().json("run --subject xtree --seeds 0..500", 0);
    for probe in harness::xtree::PROBES {
        assert!(
            summary["probes"][probe.name].as_u64() > Some(0),
            "{probe:?}"
        );
    }
}

/// Version 1 of the format, with every field of every op. It must replay in every later release.
#[test]
fn the_version_1_fixture_replays() {
    let line = "replay @sim/tests/harness/fixtures/xtree-plan-v1.toml";
    assert_eq!(Place::new().json(line, 0)["steps"], 25);
}

#[test]
fn a_wrong_expectation_fails_and_a_malformed_plan_is_bad_input() {
    let place = Place::new();
    let too_long = r#"op = "bulk-load", keys = [{ repeat = "a", length = 131073 }]"#;
    for (settings, step, code, part) in [
        (
            "",
            r#"op = "nearest", count = 1, expect = []"#,
            1,
            "`expectation`",
        ),
        (
            "",
            r#"op = "query", relation = "within", expect = []"#,
            1,
            "`expectation`",
        ),
        ("", r#"op = "expect", height = 2"#, 1, "the height"),
        (
            "",
            r#"op = "expect", supernodes = [4]"#,
            1,
            "the supernodes",
        ),
        (
            "",
            r#"op = "expect", resident = 0"#,
            1,
            "the nodes in memory",
        ),
        ("", r#"op = "expect", queued = 1"#, 1, "the objects queued"),
        ("", r#"op = "nearest", at = [0.5], count = 1"#, 2, "i16"),
        ("", too_long, 2, "131072"),
        ("fanout = 2", r#"op = "commit""#, 2, "from 3 to 64"),
        ("dimensions = 129", r#"op = "commit""#, 2, "128 at most"),
    ] {
        let steps = format!(r#"[{{ op = "place", key = "a", value = "1" }}, {{ {step} }}]"#);
        let head = format!("version = 1\nsubject = \"xtree\"\nsettings = {{ {settings} }}");
        place.write("p.toml", format!("{head}\nsteps = {steps}"));
        let ran = place.run("replay p.toml", code);
        assert_has(&(ran.stdout + &ran.stderr), part);
    }
}

#[test]
fn check_reads_an_index_and_finds_a_box_that_does_not_fit() {
    let place = Place::new();
    let mut draft = XTree::with_options(Options::new(2).leaf_capacity(2).fanout(3)).unwrap();
    let point = Rect::point(&[1.0, 2.0]);
    draft.bulk_load((0..6u8).map(|it| (point, it))).unwrap();
    draft.insert(point, 6).unwrap();
    let memory = MemoryStore::new();
    let volume = Volume::with_store(memory.clone()).unwrap();
    draft.convert_to_durable(&volume, "wells").unwrap();
    drop(volume);
    let record = memory.open().unwrap().record.unwrap();

    // Each object goes to a file, the last with `low_byte` in its first coordinate.
    for (name, low_byte) in [("sound", 0), ("forged", 1)] {
        let (file, ids) = (FileStore::new(place.path(name)), memory.list().unwrap());
        file.open().unwrap();
        let mut bytes = Vec::new();
        for &id in &ids {
            assert_eq!(file.allocate().unwrap(), id);
            memory.read(id, &mut bytes).unwrap();
            if Some(&id) == ids.last() {
                // Behind the frame and the node's header.
                bytes[12] = low_byte;
                harness::seal(id, &mut bytes);
            }
            file.write(id, &bytes).unwrap();
        }
        file.barrier()
            .and_then(|()| file.publish(&record, &[]))
            .unwrap();
        file.close();
    }
    let root = &place.json("check sound", 0)["roots"][0];
    let expected = serde_json::json!({
        "name": "wells", "kind": "xtree", "entries": 7, "dimensions": 2, "height": 2, "supernodes": 1
    });
    assert_eq!(*root, expected);
    assert_has(&place.run("check sound", 0).stdout, "supernodes: 1");
    assert_has(&place.run("check forged", 1).stdout, "does not fit the box");
}
