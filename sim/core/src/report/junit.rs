//! The results as JUnit XML: a test case for each Plan file, subject and program, and one for each failure.

use std::fmt::{self, Write};

use treefall_disk::Error;

use super::Summary;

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
    for searched in summary
        .searched
        .iter()
        .filter(|_| summary.failures.is_empty() && trouble.is_none())
    {
        let (name, seconds) = (Escaped(&searched.program), searched.seconds);
        cases.push(format!(
            r#"<testcase classname="{name}" name="crash" time="{seconds:.3}"/>"#
        ));
    }
    for finding in &summary.failures {
        let name = (finding.seed()).map_or_else(|| finding.title(), |seed| format!("seed {seed}"));
        cases.push(format!(
            r#"<testcase classname="{}" name="{}"><failure type="{}" message="{}">{}</failure></testcase>"#,
            Escaped(&finding.subject),
            Escaped(&name),
            finding.check,
            Escaped(&finding.cause),
            Escaped(&finding.to_string()),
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
        summary.failures.len(),
        trouble.iter().count()
    );
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  \
         <testsuite name=\"treefall\" {counts}>\n    {}\n  </testsuite>\n</testsuites>\n",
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
