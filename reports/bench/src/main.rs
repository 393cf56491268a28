//! Compares Treefall and its engines with their peers.
//!
//! Each module below is a [`Suite`]. To add one, list it in [`SUITES`].

mod art;
mod costs;
mod harness;
mod masstree;
mod page;
mod row;
mod treap;
mod xtree;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use row::{Place, Row};

const SUITES: &[Suite] = &[
    harness::SUITE,
    treap::SUITE,
    art::SUITE,
    masstree::SUITE,
    xtree::SUITE,
];

/// The comparisons of one engine.
pub struct Suite {
    /// Begins the name of each of its rows.
    pub name: &'static str,
    pub title: &'static str,
    /// What is measured and how, in Markdown.
    pub method: &'static str,
    pub measure: fn(&Bench) -> Result<Vec<Row>>,
}

/// Compares Treefall and its engines with their peers, prints a table, and writes a page with a chart.
///
/// Each ratio is the peer's cost over ours, so higher is better.
#[derive(Parser)]
pub struct Bench {
    /// Only the rows whose names have this. If it begins as a suite's name does, such as `art` or
    /// `masstree: get`, the other suites do not run.
    filter: Option<String>,
    /// A tenth of the keys, which takes under five minutes.
    #[arg(long)]
    pub quick: bool,
    /// Measures the rows that the page leaves out too, and prints an array of them all, with `name`,
    /// `peer`, `ratio` and `target`.
    #[arg(long)]
    pub json: bool,
    /// How often each contender is loaded and timed.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// Where the page and its chart go.
    #[arg(long, default_value = "reports/latest")]
    out: PathBuf,
    /// Where the engines' files go for the time being.
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    pub directory: PathBuf,
}

impl Bench {
    /// `full`, or a tenth of it for a quick run.
    pub fn scaled(&self, full: usize) -> usize {
        if self.quick { full / 10 } else { full }
    }
}

fn main() -> Result<()> {
    let bench = Bench::parse();
    let filter = bench.filter.as_deref().unwrap_or("");
    let is_named = |suite: &Suite| suite.name.starts_with(filter) || filter.starts_with(suite.name);
    let mut measured = Vec::new();
    for suite in SUITES
        .iter()
        .filter(|it| is_named(it) || !SUITES.iter().any(is_named))
    {
        eprintln!("measuring {}", suite.name);
        let mut rows = (suite.measure)(&bench).with_context(|| format!("in {}", suite.name))?;
        rows.retain_mut(|row| {
            row.name = format!("{}: {}", suite.name, row.name);
            row.name.contains(filter) && (bench.json || row.place == Place::Page)
        });
        measured.extend((!rows.is_empty()).then_some((suite, rows)));
    }
    ensure!(!measured.is_empty(), "no row has {filter:?} in its name");

    if bench.json {
        let rows = measured.iter().flat_map(|(_, rows)| rows).map(Row::to_json);
        println!("{:#}", serde_json::Value::from_iter(rows));
    } else {
        measured
            .iter()
            .for_each(|(_, rows)| println!("{}", page::table(rows)));
    }
    for (_, rows) in &mut measured {
        rows.retain(|row| row.place == Place::Page);
    }
    measured.retain(|(_, rows)| !rows.is_empty());
    let arguments = String::from_iter(std::env::args().skip(1).map(|word| format!(" {word}")));
    page::write(&bench.out, &arguments, &measured)
}
