//! Each recipe in `scenarios/programs`, with the mildest disk on which it fails.

use serde_json::Value;

use super::mildest;
use crate::support::{Place, assert_has, files_in, repository};

type Verdicts = [(&'static str, &'static str)];

const OF_THE_SHELL: &Verdicts = &[
    ("overwrite", "kill"),
    ("rename", "ext4"),
    ("rename-and-sync", "none"),
    ("sed", "ext4"),
];
const OF_TOOLS: &Verdicts = &[
    ("gzip", "ext4"),
    ("gzip-synchronous", "none"),
    ("sqlite-off", "ext4"),
    ("sqlite-extra", "none"),
    ("git-commit", "ext4"),
];
const OF_CALLS: &Verdicts = &[
    ("calls/descriptors", "none"),
    ("calls/writes", "ext4"),
    ("calls/copies", "none"),
    ("calls/space", "none"),
    ("calls/syncs", "none"),
    ("calls/false-syncs", "ext4"),
    ("calls/names", "none"),
    ("calls/shared-maps", "ext4"),
    ("calls/io-uring", "none"),
    ("calls/sockets", "none"),
];
const OF_LANGUAGES: &Verdicts = &[
    ("languages/c", "ext4"),
    ("languages/go", "ext4"),
    ("languages/node", "ext4"),
    // While its sync is open it puts off writing too, so that in some runs even a kill loses a reply.
    ("languages/redis-everysec", "ext4 or kill"),
    ("languages/redis-always", "none"),
];

/// Returns the results by the name of their recipe.
fn judged(verdicts: &Verdicts) -> Value {
    let judge = |&(name, disk): &(&'static str, &str)| {
        let file = repository(&format!("scenarios/programs/{name}.toml"));
        let found = Place::new().search(["", "", ""], &file, i32::from(disk != "none"));
        assert!(
            disk.split(" or ").any(|it| mildest(&found) == it),
            "{name}: {found:#}"
        );
        (name, found)
    };
    verdicts.iter().map(judge).collect()
}

fn each(found: &Value, pointer: &str) -> Vec<String> {
    let failures = found["failures"].as_array().unwrap().iter();
    let mut values = Vec::from_iter(
        failures.map(|it| it.pointer(pointer).unwrap().to_string().replace('"', "")),
    );
    values.sort();
    values
}

#[test]
fn every_recipe_has_a_verdict() {
    let folders =
        ["", "/calls", "/languages"].map(|it| files_in(&format!("scenarios/programs{it}")));
    let recipes = folders
        .concat()
        .into_iter()
        .filter(|it| it.extension().unwrap() == "toml");
    assert_eq!(
        recipes.count(),
        [OF_THE_SHELL, OF_TOOLS, OF_CALLS, OF_LANGUAGES]
            .concat()
            .len()
    );
}

#[test]
fn those_of_the_shell() {
    let found = judged(OF_THE_SHELL);
    assert_has(
        &each(&found["overwrite"], "/fix").concat(),
        "write the new f under another name",
    );
    assert_eq!(
        each(&found["rename"], "/fix"),
        [r"sync the folder that holds f before printing \saved\"]
    );
    assert_eq!(each(&found["sed"], "/lost/0/call"), ["write"]);
    assert_eq!(found["rename-and-sync"]["exhaustive"], true);
}

#[test]
#[ignore = "needs gzip, sqlite3 and git"]
fn those_of_tools() {
    let found = judged(OF_TOOLS);
    let gzip = &found["gzip"]["failures"];
    assert_eq!(gzip.as_array().unwrap().len(), 2);
    assert_eq!(
        gzip[1]["fix"],
        "sync the folder that holds f.gz before removing f"
    );
    assert_eq!(gzip[0]["fix"], "sync f.gz before removing f");
    assert_has(
        gzip[0]["message"].as_str().unwrap(),
        "`f.gz` was written and not synced before `f` was removed",
    );
    assert_has(
        gzip[0]["message"].as_str().unwrap(),
        "unexpected end of file",
    );
    assert_eq!(gzip[0]["lost"].as_array().unwrap().len(), 1);
    assert_has(
        found["git-commit"]["failures"][0]["lost"][0]["path"]
            .as_str()
            .unwrap(),
        ".git/objects/",
    );
}

#[test]
#[ignore = "needs Python"]
fn those_of_each_kind_of_call() {
    let found = judged(OF_CALLS);
    assert_eq!(each(&found["calls/writes"], "/lost/0/path"), ["direct"]);
    assert_eq!(
        each(&found["calls/false-syncs"], "/lost/0/path"),
        ["earlier", "lazy", "range"]
    );
    assert_eq!(
        each(&found["calls/shared-maps"], "/lost/0/bytes/start"),
        ["4096"]
    );
    assert_has(
        &found["calls/io-uring"]["notes"].to_string(),
        "asked for io_uring",
    );
}

#[test]
#[ignore = "needs a C compiler, Go, Node and Redis"]
fn those_of_other_languages_with_their_source_lines() {
    let found = judged(OF_LANGUAGES);
    for (name, function, line) in [
        ("c", "save (", "save.c:7)"),
        ("go", "main.save (", "save.go:11)"),
    ] {
        let places = super::of_each(&found[format!("languages/{name}")], "/lost/0/stack/0");
        let is_there = |it: &&str| it.starts_with(function) && it.ends_with(line);
        assert!(places.iter().flatten().any(is_there), "{places:?}");
    }
}
