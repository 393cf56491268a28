//! The results as JUnit XML: a test case for each Plan file, subject and program, and one for each failure.

use std::fmt::{self, Write};

use treefall_disk::Error;

use super::{FailingState, Summary};

pub fn is_report(text: &str) -> bool {
    text.trim_start_matches('\u{feff}')
        .trim_start()
        .starts_with('<')
        && text.contains("<testsuite")
}

pub fn has_error(report: &str) -> bool {
    report.contains("<error ")
}

/// `trouble` is why the run is no pass, whatever its checks have found.
pub fn render(summary: &Summary, trouble: Option<&Error>) -> String {
    let has_failed = |name: &str| summary.failures.iter().any(|it| it.subject == name);
    let mut cases = Vec::new();
    for plan in summary.plans.iter().filter(|plan| plan.passed) {
        let (subject, file) = (Escaped(&plan.subject), Escaped(&plan.file));
        cases.push(format!(
            r#"<testcase classname="{subject}" name="{file}"/>"#
        ));
    }
    for subject in summary
        .subjects
        .iter()
        .filter(|subject| !has_failed(&subject.name) && subject.totals.trouble.is_none())
    {
        let (name, seconds) = (Escaped(&subject.name), subject.seconds);
        cases.push(format!(
            r#"<testcase classname="{name}" name="campaign" time="{seconds:.3}"/>"#
        ));
    }
    let mut properties = String::new();
    if let Some(searched) = &summary.searched {
        let (name, seconds, coverage) = (
            Escaped(&searched.program),
            searched.seconds,
            &searched.coverage,
        );
        let lines = [
            vec![searched.to_string().trim_end().to_owned()],
            searched.remarks(),
            searched.untried(),
        ]
        .concat();
        if summary.failure_count() == 0 && trouble.is_none() {
            cases.push(format!(
                r#"<testcase classname="{name}" name="crash" time="{seconds:.3}"><system-out>{}</system-out></testcase>"#,
                Escaped(&lines.join("\n"))
            ));
        }
        let figures = [
            ("checks", searched.checks),
            ("coverage.points.covered", coverage.points.covered),
            ("coverage.points.of", coverage.points.of),
            (
                "coverage.single_losses.covered",
                coverage.single_losses.covered,
            ),
            ("coverage.single_losses.of", coverage.single_losses.of),
        ];
        let figures = figures.map(|(name, value)| (name.to_owned(), value.to_string()));
        let variables = (searched.variables.iter())
            .filter_map(|(name, value)| Some((format!("variables.{name}"), value.clone()?)));
        let property = |(name, value): (String, String)| {
            format!(
                r#"<property name="{}" value="{}"/>"#,
                Escaped(&name),
                Escaped(&value)
            )
        };
        let all = String::from_iter(figures.into_iter().chain(variables).map(property));
        properties = format!("<properties>{all}</properties>\n    ");
    }
    for finding in &summary.failures {
        let name = match (finding.id(), finding.seed()) {
            (Some(id), _) => format!("failure {id}"),
            (_, Some(seed)) => format!("seed {seed}"),
            _ => finding.title(),
        };
        let (cause, text) = (Escaped(&finding.cause), finding.to_string());
        let result = match finding
            .state()
            .filter(|it| it.accepted)
            .and_then(FailingState::label)
        {
            Some(label) => format!(
                r#"<skipped message="{}"/><system-out>{}</system-out>"#,
                Escaped(&label),
                Escaped(&text)
            ),
            None => format!(
                r#"<failure type="{}" message="{cause}">{}</failure>"#,
                finding.check,
                Escaped(&text)
            ),
        };
        let (subject, name) = (Escaped(&finding.subject), Escaped(&name));
        cases.push(format!(
            r#"<testcase classname="{subject}" name="{name}">{result}</testcase>"#
        ));
    }
    let trouble = trouble.map(Error::to_string);
    let trouble = trouble.as_deref().map(Escaped);
    cases.extend(trouble.iter().map(|why| {
        format!(r#"<testcase classname="treefall" name="run"><error message="{why}"/></testcase>"#)
    }));
    let counts = format!(
        r#"tests="{}" failures="{}" errors="{}""#,
        cases.len(),
        summary.failure_count(),
        trouble.iter().count()
    );
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  \
         <testsuite name=\"treefall\" {counts}>\n    {properties}{}\n  </testsuite>\n</testsuites>\n",
        cases.join("\n    ")
    )
}

struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            // XML 1.0 has no way to write these.
            '\0'..='\x08' | '\x0b'..='\x1f' | '\u{fffe}' | '\u{ffff}' => f.write_char('\u{fffd}'),
            _ => f.write_char(character),
        })
    }
}
