//! What a command may replace in its output folder, and what it may not.

use std::fs;

use crate::support::{Place, assert_has, repository};

const FAILING: &str = "run --plant partial-batch --out o";

fn saved_plan(place: &Place, line: &str) -> String {
    let failure = &place.json(line, 1)["failures"][0];
    failure["file"].as_str().unwrap().to_owned()
}

#[test]
fn a_saved_plan_is_replaced_until_a_user_edits_it() {
    let place = Place::new();
    let first = saved_plan(&place, FAILING);
    assert_eq!(saved_plan(&place, FAILING), first);
    let edited = place.read(&first) + "# mine\n";
    place.write(&first, &edited);
    let second = saved_plan(&place, FAILING);
    assert_eq!(place.read(&first), edited);
    assert_eq!(saved_plan(&place, FAILING), second);
    place.run(&format!("replay {second}"), 1);
}

#[cfg(unix)]
#[test]
fn an_input_is_never_replaced() {
    let place = Place::new();
    fs::rename(
        place.path(saved_plan(&place, FAILING)),
        place.path("p.toml"),
    )
    .unwrap();
    let shrunk = saved_plan(&place, "shrink p.toml --out o");
    fs::remove_file(place.path("p.toml")).unwrap();
    std::os::unix::fs::symlink(&shrunk, place.path("p.toml")).unwrap();
    assert_ne!(saved_plan(&place, "shrink p.toml --out o"), shrunk);

    let text = place.read("p.toml");
    let refused = place.run(&format!("replay p.toml --junit {shrunk}"), 2);
    assert_has(&refused.stderr, "choose another --junit");
    assert_eq!(place.read("p.toml"), text);
}

#[cfg(unix)]
#[test]
fn a_users_file_or_link_keeps_the_name_of_a_report() {
    let place = Place::new();
    fs::create_dir(place.path("o")).unwrap();
    place.write("o/report.html", "mine");
    place.write("target.json", "mine too");
    std::os::unix::fs::symlink("../target.json", place.path("o/summary.json")).unwrap();
    for _ in 0..2 {
        let ran = place.run(FAILING, 1);
        assert_eq!(place.read("o/report.html"), "mine");
        assert_eq!(place.read("target.json"), "mine too");
        assert_has(&ran.stdout, "Report: o/report-2.html");
        assert_has(&ran.stderr, "o/summary-2.json");
        assert_has(&place.read("o/report-2.html"), "partial-batch");
    }
}

#[test]
fn the_reports_in_a_folder_that_has_no_list_are_replaced() {
    let place = Place::new();
    place.run(FAILING, 1);
    fs::create_dir(place.path("old")).unwrap();
    for name in ["report.html", "summary.json"] {
        place.write(&format!("old/{name}"), place.read(&format!("o/{name}")));
    }
    place.run("run --subject art --seeds 1 --out old", 0);
    assert_has(&place.read("old/report.html"), "Every check held");
    place.run("report old", 0);
}

#[test]
fn a_list_of_version_1_is_read() {
    let place = Place::new();
    for name in [".treefall-made.json", "report.html"] {
        let fixture = repository(&format!("sim/tests/harness/fixtures/made-v1/{name}"));
        fs::copy(fixture, place.path(name)).unwrap();
    }
    place.run("run --subject art --seeds 1 --out .", 0);
    assert_has(&place.read("report.html"), "Every check held");
    place.write(".treefall-made.json", r#"{ "version": 2 }"#);
    assert_has(&place.run("run --out .", 2).stderr, "it has version 2");
}
