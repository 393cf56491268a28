//! Mutation testing of the engines, with the simulator as the only test. See `reports/mutants.md`.

mod find;
mod labels;
mod mutant;
mod part;
mod scratch;
mod trial;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use labels::{Labels, Tally};
use mutant::Mutant;
use part::Part;
use scratch::{ENGINE, Scratch};
use trial::{Fate, Surveyed};

/// Each part's mutants are shuffled, and this many are built. A sample is a stretch of those.
const BUILT: usize = 340;

#[derive(Parser)]
struct Arguments {
    /// The parts to measure [default: all]
    parts: Vec<Part>,
    /// How many of each part's mutants to try
    #[arg(long, default_value_t = 100)]
    sample: usize,
    /// How many to pass over first, for another sample
    #[arg(long, default_value_t = 0)]
    skip: usize,
    /// How many seeds of each subject to run
    #[arg(long, default_value_t = 500)]
    seeds: u64,
    /// Try only the mutants whose names contain one of these
    #[arg(long)]
    only: Vec<String>,
}

fn main() -> Result<()> {
    let mut arguments = Arguments::parse();
    if arguments.parts.is_empty() {
        arguments.parts = Part::value_variants().into();
    }
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    std::env::set_current_dir(repository)?;
    let scratch = Scratch::new(&std::env::current_dir()?)?;
    let labels: Labels = toml::from_str(&scratch.read("reports/mutants/survivors.toml")?)?;
    let mut mutants = Vec::new();
    for &part in Part::value_variants() {
        mutants.extend(draw(&scratch, part)?);
    }
    let (program, viable) = scratch.build(&mutants)?;

    let mut surveys: BTreeMap<&str, Vec<Surveyed>> = BTreeMap::new();
    for part in arguments.parts {
        for &subject in part.subjects() {
            if !surveys.contains_key(subject) {
                let plans = plans(&scratch, subject, arguments.seeds)?;
                surveys.insert(subject, trial::survey(&program, plans)?);
            }
        }
        // The subjects take turns.
        let plans = part.subjects().iter();
        let mut plans: Vec<_> = (plans.flat_map(|it| surveys[it].iter().enumerate())).collect();
        plans.sort_by_key(|&(turn, _)| turn);
        let plans: Vec<_> = plans.into_iter().map(|(_, plan)| plan).collect();

        let mut numbers: Vec<_> = viable.iter().copied().collect();
        numbers.retain(|&number| part.has(&mutants[number].file));
        numbers.sort_by_key(|&number| rank(&mutants[number]));
        let mut tally = Tally::default();
        for &number in numbers.iter().skip(arguments.skip).take(arguments.sample) {
            let Mutant { name, line, .. } = &mutants[number];
            let only = &arguments.only;
            if !only.is_empty() && !only.iter().any(|it| name.contains(it)) {
                continue;
            }
            match trial::fate(&program, number, &plans)? {
                Fate::Killed { plan, cause } => {
                    println!("killed\t{number}\t{name}\tline {line}\t{plan}: {cause:.120}");
                    tally.killed += 1;
                }
                Fate::Survived { plans } => {
                    let label = labels.of(name);
                    println!("survived\t{number}\t{name}\tline {line}\t{plans} Plans\t{label:?}");
                    tally.survivors.push(label);
                }
            }
        }
        println!("{part:?}: {tally}");
    }
    Ok(())
}

/// A mutant's place in the shuffle, which depends on no other mutant.
fn rank(mutant: &Mutant) -> u64 {
    xxh3_64(mutant.name.as_bytes())
}

/// The mutants of `part` that are built, in the order found.
fn draw(scratch: &Scratch, part: Part) -> Result<Vec<Mutant>> {
    let mut mutants = Vec::new();
    for path in &scratch.files {
        if let Some(file) = path.strip_prefix(ENGINE).filter(|file| part.has(file)) {
            mutants.extend(find::mutants(file, &scratch.read(path)?)?);
        }
    }
    eprintln!("{part:?} has {} mutants", mutants.len());
    let mut ranks: Vec<_> = mutants.iter().map(rank).collect();
    ranks.sort_unstable();
    mutants.retain(|it| ranks.get(BUILT).is_none_or(|&end| rank(it) < end));
    Ok(mutants)
}

/// The saved Plans of `subject`, and then its first seeds.
fn plans(scratch: &Scratch, subject: &str, seeds: u64) -> Result<Vec<String>> {
    #[derive(Deserialize)]
    struct Saved {
        subject: Option<String>,
    }
    let mut plans = Vec::new();
    for file in &scratch.files {
        if file.starts_with("scenarios/") && file.ends_with(".toml") {
            let saved: Saved = toml::from_str(&scratch.read(file)?)?;
            if saved.subject.as_deref() == Some(subject) {
                plans.push(file.clone());
            }
        }
    }
    plans.extend((0..seeds).map(|seed| format!("{subject}:{seed}")));
    Ok(plans)
}
