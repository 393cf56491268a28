//! The report, in headless Chromium.

use std::process::Command;

use serde_json::Value;

use crate::support::{Place, Ran, assert_has, plan};

const HOSTILE: &str = "</script><img src=x onerror=alert(1)><!--&amp;";

/// Presses each of `keys`, and returns what the page shows at first and after each.
const PROBE: &str = r#"<script>
const text = (selector) => document.querySelector(selector)?.textContent ?? null;
const count = (selector) => document.querySelectorAll(selector).length;
const look = () => ({
  verdict: text('#verdict'), position: text('#position'), violation: text('#violation'),
  io: text('#io'), items: text('#items'), step: text('#steps [aria-current]'),
  plan: text('#case option:checked'), subjects: text('#subjects'), named: text('g.named text'),
  nodes: ['resident', 'dirty', 'evicted'].map((kind) => count(`g.${kind}`)),
  lanes: [...document.querySelectorAll('.lanes text')].map((it) => it.textContent), trees: text('#trees'),
  events: [...document.querySelectorAll('.event, .ending')].map((it) => `${it.classList[1] ?? 'end'} ${it.querySelector('text').textContent}`),
  facts: text('#facts'), coverage: text('#coverage'),
  marked: count('#steps .violated'), elements: count('*'), images: count('img'),
  requests: performance.getEntriesByType('resource').length,
});
const looks = [look(), ...KEYS.map((key) => {
  document.body.dispatchEvent(new KeyboardEvent('keydown', { key, bubbles: true }));
  return look();
})];
document.documentElement.replaceChildren(`LOOKS${encodeURIComponent(JSON.stringify(looks))}LOOKS`);
</script>"#;

fn chromium(place: &Place, arguments: &[String]) -> Ran {
    let mut command = Command::new("chromium");
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    command.args([
        "--disable-background-networking",
        "--disable-component-update",
    ]);
    command.arg(format!(
        "--user-data-dir={}",
        place.path("profile").display()
    ));
    // Chromium's sandbox refuses to start as root, which a container often is.
    if Command::new("id")
        .arg("-u")
        .output()
        .is_ok_and(|id| id.stdout == b"0\n")
    {
        command.arg("--no-sandbox");
    }
    command
        .args(arguments)
        .output()
        .expect("chromium should be on the PATH")
        .into()
}

fn browse(place: &Place, page: &str, keys: &[&str]) -> Vec<Value> {
    let probe = PROBE.replace("KEYS", &format!("{keys:?}"));
    place.write(
        "probed.html",
        place.read(page).replace("</body>", &(probe + "</body>")),
    );
    let url = format!("file://{}", place.path("probed.html").display());
    let ran = chromium(place, &["--dump-dom".to_owned(), url]);
    let encoded = ran
        .stdout
        .split("LOOKS")
        .nth(1)
        .unwrap_or_else(|| panic!("{}", ran.stderr));
    let mut parts = encoded.split('%');
    let mut json = parts.next().unwrap().as_bytes().to_vec();
    for part in parts {
        json.extend(
            [u8::from_str_radix(&part[..2], 16).unwrap()]
                .iter()
                .chain(&part.as_bytes()[2..]),
        );
    }
    serde_json::from_slice(&json).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
#[ignore = "needs Chromium"]
fn a_failure_opens_on_its_violation_and_steps_by_keyboard() {
    let place = Place::new();
    let files = "@scenarios/6-persist-after-mutation.toml @scenarios/1-all-in-memory.toml";
    place.run(
        &format!("replay {files} --plant drop-flushed-child --out ."),
        1,
    );
    let looks = browse(
        &place,
        "replay.html",
        &["ArrowLeft", "Home", "ArrowRight", "End", "]", "["],
    );
    let positions: Vec<_> = looks.iter().map(|look| text(&look["position"])).collect();
    let expected = [
        (14, 14),
        (13, 14),
        (1, 14),
        (2, 14),
        (14, 14),
        (1, 10),
        (14, 14),
    ];
    assert_eq!(
        positions,
        expected.map(|(step, of)| format!("Step {step} of {of}"))
    );
    assert_has(text(&looks[0]["verdict"]), "FAILED");
    assert_has(text(&looks[0]["violation"]), "key 20 is lost");
    assert_has(text(&looks[0]["io"]), "publish roots");
    assert_has(text(&looks[0]["items"]), "key 30, L -");
    assert_eq!(
        (&looks[0]["named"], &looks[0]["marked"]),
        (&"20".into(), &1.into())
    );
    assert_eq!(
        (&looks[1]["nodes"], &looks[1]["violation"]),
        (&[1, 3, 3].into(), &"".into())
    );
    assert_has(text(&looks[5]["plan"]), "ok: ");
    assert_eq!(looks[0]["requests"], 0);
}

#[test]
#[ignore = "needs Chromium"]
fn keys_and_values_stay_text() {
    let place = Place::new();
    let steps = format!(r#"{{ op = "put", key = "<img src=x>", value = "{HOSTILE}" }}"#);
    place.write("p.toml", plan(&steps) + &format!("title = \"{HOSTILE}\""));
    place.run("replay p.toml --out .", 0);
    let look = &browse(&place, "replay.html", &[])[0];
    assert_has(text(&look["step"]), HOSTILE);
    assert_eq!(
        (&look["images"], &look["nodes"]),
        (&0.into(), &[0, 1, 0].into())
    );
}

#[test]
#[ignore = "needs Chromium"]
fn a_long_trace_makes_no_large_document() {
    let place = Place::new();
    // Few enough keys for each step to have a picture.
    let pair = |number: u32| {
        let key = number * 37 % 300;
        format!(r#"{{ op = "put", key = {key}, value = "{number}" }}, {{ op = "commit" }},"#)
    };
    place.write("p.toml", plan(&String::from_iter((0..5000).map(pair))));
    place.run("replay p.toml --out .", 0);
    assert!(std::fs::metadata(place.path("replay.html")).unwrap().len() < 20 << 20);
    let looks = browse(&place, "replay.html", &["End"]);
    assert_eq!(looks[1]["position"], "Step 10,000 of 10,000");
    assert!(looks[1]["elements"].as_u64().unwrap() < 10_000);
    assert_ne!(looks[1]["items"], "Nothing.");
}

#[test]
#[ignore = "needs Chromium"]
fn a_campaign_shows_its_faults_and_probes() {
    let place = Place::new();
    place.run("run --subject treap --seeds 0..20 --out .", 0);
    let look = &browse(&place, "report.html", &[])[0];
    assert_eq!(look["verdict"], "Every check held.");
    for part in ["treap: 20 seeds", "torn-write", "batch-fallback"] {
        assert_has(text(&look["subjects"]), part);
    }
}

#[test]
#[ignore = "needs Chromium"]
#[cfg(recorder)]
fn a_program_has_a_lane_for_each_file_whatever_its_name() {
    let place = Place::new();
    let run = r#"name="$(printf '<img src=x>\377')"; echo new > "$name"; echo 1 > log; sync log; mv "$name" f"#;
    place.search(["echo old > f", run, ""], "--out .", 1);
    let look = &browse(&place, "report.html", &[])[0];
    assert_eq!(
        look["lanes"],
        serde_json::json!([r"<img src=x>\xff → f", "log"])
    );
    let events = [
        "durable create",
        "lost write",
        "durable create",
        "durable write",
        "sync sync",
        "kept rename",
        "end power fails",
    ];
    assert_eq!(
        (&look["events"], &look["images"]),
        (&events[..].into(), &0.into())
    );
    assert_has(text(&look["facts"]), "before renaming it to f");
    assert_has(text(&look["coverage"]), "Not tried: calls that fail");
}

#[test]
#[ignore = "needs Chromium"]
fn an_engine_on_a_disk_has_a_timeline_too() {
    let place = Place::new();
    place.run("run --plant skip-directory-sync --out .", 1);
    let look = &browse(&place, "report.html", &[])[0];
    assert_has(&look["events"].to_string(), "lost create");
    assert_has(text(&look["facts"]), "sync the folder that holds");
    assert!(!text(&look["trees"]).contains("no tree"), "{look}");
}
