//! Bad input ends with exit status 2, and with its place and cause.

use crate::support::{Place, assert_has, plan};

#[track_caller]
fn assert_refused(contents: impl AsRef<[u8]>, line: usize, cause: &str) {
    let place = Place::new();
    place.write("p.toml", contents);
    let ran = place.run("replay p.toml", 2);
    assert_has(&ran.stderr, &format!("p.toml:{line}: "));
    assert_has(&ran.stderr, cause);
    assert_eq!(ran.stdout, "");
}

#[test]
fn a_bad_step_is_refused_with_its_line() {
    for (step, cause) in [
        (r#"{ op = "comit" }"#, "did you mean `commit`?"),
        (r#"{ op = "commit", sync = true }"#, "sync"),
        (r#"{ op = "put", key = "a", valeu = "1" }"#, "valeu"),
        (r#"{ op = "put", key = "a" }"#, "missing field `value`"),
        (r#"{ key = "a" }"#, "no `op`"),
        (r#""commit""#, "must be a table"),
        (r#"{ op = "get", key = 1.5 }"#, "an integer from 0 up"),
        (r#"{ op = "get", key = -1 }"#, "an integer from 0 up"),
        (r#"{ op = "get", key = { hex = "616" } }"#, "pairs"),
        (r#"{ op = "get", key = { hex = "é6" } }"#, "pairs"),
        (
            r#"{ op = "get", key = { repeat = "a", length = 99999999999 } }"#,
            "limit",
        ),
        (
            r#"{ op = "get", key = "a", expect = "1", absent = true }"#,
            "both",
        ),
        (r#"{ op = "evict-oldest", percent = 101 }"#, "100 at most"),
        (r#"{ op = "crash", keep = "some" }"#, r#""random""#),
        (
            r#"{ op = "commit", faults = [{ kind = "flood" }] }"#,
            "flood",
        ),
        (
            r#"{ op = "commit", faults = [{ kind = "crash", at = 0 }] }"#,
            "nonzero",
        ),
        (
            r#"{ op = "commit", faults = [{ kind = "read-error", on = "sync" }] }"#,
            "cannot strike",
        ),
        (r#"{ op = "commit" "#, "expected"),
    ] {
        let line = if step.ends_with(' ') { 6 } else { 5 };
        assert_refused(
            plan(&format!("{{ op = \"commit\" }},\n{step}")),
            line,
            cause,
        );
    }
}

#[test]
fn a_bad_heading_is_refused_with_its_line() {
    let good = plan("");
    assert_refused(good.replace("1", "2") + "novelty = 1", 1, "version 2");
    assert_refused(
        good.replace("version", "verison"),
        1,
        "did you mean `version`?",
    );
    assert_refused(good.replace("treap", "trep"), 2, "did you mean `treap`?");
    assert_refused(good.replace("steps", "stepz"), 3, "did you mean `steps`?");
    assert_refused(good.clone() + "plant = \"none\"", 6, "unknown treap bug");
    assert_refused(
        good.clone() + "[settings]\nseed = 1\nbudgte = 1",
        8,
        "budgte",
    );
    assert_refused(
        good.clone() + "settings = { file = { segment = 100 } }",
        6,
        "power of two",
    );
    assert_refused("", 1, "needs a `version`");
    assert_refused(
        [good.as_bytes(), b"# \xff"].concat(),
        6,
        "neither UTF-8 nor UTF-16",
    );
}

#[test]
fn what_is_beyond_a_limit_is_refused() {
    assert_refused(plan(&"[".repeat(100_000)), 4, "recurs");
    assert_refused(
        plan(&"{op=\"kill\"},\n".repeat(100_001)),
        100_004,
        "100000 steps at most",
    );
    let large = "{ op = \"get\", key = { repeat = \"a\", length = 1000000 } },\n";
    assert_refused(plan(&large.repeat(300)), 272, "in all");
    let place = Place::new();
    std::fs::File::create(place.path("p.toml"))
        .unwrap()
        .set_len(1 << 30)
        .unwrap();
    assert_has(&place.run("replay p.toml", 2).stderr, "16 MiB at most");
}

#[test]
fn bad_usage_is_refused_before_anything_runs() {
    let place = Place::new();
    place.write("file", "");
    std::fs::create_dir(place.path("empty")).unwrap();
    for (line, cause) in [
        ("run --subject trep", "did you mean `treap`?"),
        ("run --plant nothing", "unknown bug"),
        (
            "run --subject treap --plant move-before-sync",
            "unknown treap bug",
        ),
        ("run --seeds 5..5", "holds no seed"),
        ("run --seed 1 --seeds 0..2", "cannot be used with"),
        ("run --steps 100001", "from 1 to 100000"),
        ("run --jobs 0", "from 1 to 1024"),
        ("run --time soon", "such as 30s"),
        ("run --shard 3/2", "K from 1 to N"),
        ("run --out file/below", "cannot create"),
        ("replay missing.toml", "missing.toml"),
        ("replay empty", "no .toml file"),
        ("report empty", "summary.json"),
        ("list nothing", "subjects"),
    ] {
        let ran = place.run(line, 2);
        assert_has(&ran.stderr, cause);
        assert_eq!(ran.stdout, "");
    }
}
