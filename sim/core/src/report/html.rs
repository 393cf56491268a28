//! The results as one page that needs no network.
//!
//! The page is fixed text and one block of JSON. Its script puts every string into the document as
//! text, so nothing in a key, a value or a message is ever read as markup.

use serde::Serialize;

use super::{Case, FailingState, Summary};
use crate::engine::run::trace::Frame;

/// A longer trace is shown from its end, where a failure is.
const FRAMES_MAX: usize = 20_000;
/// The pictures of all the cases together draw no more nodes and objects than this.
const SHAPES_MAX: usize = 150_000;

#[derive(Serialize)]
struct Page<'a> {
    verdict: String,
    /// What a search through a program's crash states covered, and what it did not.
    coverage: Vec<String>,
    summary: &'a Summary,
    cases: Vec<CaseView>,
}

#[derive(Serialize)]
struct CaseView {
    name: String,
    title: Option<String>,
    failure: Option<String>,
    commands: Vec<String>,
    plan: String,
    /// How many steps come before the first of `frames`.
    skipped: usize,
    frames: Vec<Frame>,
}

/// Whether `text` is a page that [`render`] has made, in any release.
pub fn is_page(text: &str) -> bool {
    text.starts_with("<!doctype html>") && text.contains("<title>Treefall report</title>")
}

pub fn render(summary: &Summary) -> String {
    let failures = summary.failures.iter().map(|finding| {
        let rerun = finding.plan().and_then(|plan| plan.rerun.as_ref());
        let commands = finding.replay.iter().chain(rerun).cloned().collect();
        CaseView {
            failure: Some(match finding.state().and_then(FailingState::label) {
                Some(label) => format!("{}\nid: {label}", finding.message),
                None => finding.message.clone(),
            }),
            commands,
            ..CaseView::new(finding.title(), finding.case())
        }
    });
    let passes = summary.plans.iter().filter(|plan| plan.passed);
    let passes = passes.map(|plan| CaseView::new(plan.file.clone(), plan.case.as_ref()));
    let mut cases: Vec<_> = failures.chain(passes).collect();
    let mut room = SHAPES_MAX;
    let count = cases.len();
    for (index, case) in cases.iter_mut().enumerate() {
        room -= case.keep_last_pictures(room / (count - index).min(4));
    }
    let verdict = summary.verdict();
    let searched = summary.searched.iter();
    let coverage = searched.flat_map(|it| {
        let repaired = it
            .repaired
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default();
        let flaky = it.flaky.iter().map(ToString::to_string).collect();
        [
            vec![it.to_string()],
            repaired.lines().map(str::to_owned).collect(),
            flaky,
            it.remarks(),
            it.untried(),
        ]
        .concat()
    });
    let page = serde_json::to_string(&Page {
        verdict,
        coverage: coverage.collect(),
        summary,
        cases,
    });
    // In JSON `<` is only ever inside a string, where the escape means the same and ends no element.
    let data = page
        .expect("a summary is plain data")
        .replace('<', "\\u003c");
    format!(
        include_str!("page/page.html"),
        style = include_str!("page/page.css"),
        script = include_str!("page/page.js"),
        timeline = include_str!("page/timeline.js"),
        data = data,
    )
}

impl CaseView {
    fn new(name: String, case: Option<&Case>) -> Self {
        let frames = case.map_or(&[][..], |case| case.outcome.trace.shown());
        let skipped = frames.len().saturating_sub(FRAMES_MAX);
        Self {
            name,
            title: case.and_then(|case| case.plan.title()).map(str::to_owned),
            failure: None,
            commands: Vec::new(),
            plan: case.map(|case| case.plan.to_string()).unwrap_or_default(),
            skipped,
            frames: frames[skipped..].to_vec(),
        }
    }

    /// Drops the earliest pictures until the rest fit in `room`, and returns how much they take.
    fn keep_last_pictures(&mut self, room: usize) -> usize {
        let (mut wanted, mut taken) = (0, 0);
        for frame in self.frames.iter_mut().rev() {
            wanted += frame.picture.as_ref().map_or(0, |picture| picture.shapes());
            if wanted > room {
                frame.picture = None;
            } else {
                taken = wanted;
            }
        }
        taken
    }
}
