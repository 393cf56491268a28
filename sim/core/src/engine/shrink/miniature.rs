//! Miniatures of a Plan, drawn by chance.
//!
//! A failure that needs so many bytes written, or a tree of some shape, is lost with any one step. It
//! can still show in a few of the steps, if their values are longer and the subject's sizes smaller.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::simpler::{LUCK_FIELDS, VALUE_FIELDS, for_each_table};
use crate::engine::plan::print;
use crate::{Bytes, Dice};

/// The most steps of one op that a miniature has on average.
const STEPS_OF_AN_OP: u32 = 5;
const VALUE_BYTES_MAX: u32 = 16 << 10;

/// Some of `steps` in their order, always with the last, where the failure shows.
pub(super) fn steps(steps: &[Value], dice: &mut Dice) -> Value {
    let op = |step: &Value| step.get("op").and_then(Value::as_str).map(str::to_owned);
    let mut counts = BTreeMap::new();
    for step in steps {
        *counts.entry(op(step)).or_insert(0) += 1;
    }
    let quota = dice.within(1..=STEPS_OF_AN_OP) as usize;
    let longest = dice.skewed(VALUE_BYTES_MAX);
    let mut kept = Vec::new();
    for (at, step) in steps.iter().enumerate() {
        if at + 1 == steps.len() || dice.below(counts[&op(step)] + 1) < quota {
            let mut step = step.clone();
            for_each_table(&mut step, &mut |fields| vary_step(fields, longest, dice));
            kept.push(step);
        }
    }
    kept.into()
}

/// `settings` with another seed, and with some of its sizes divided by a power of two.
pub(super) fn settings(settings: &Value, dice: &mut Dice) -> Value {
    let mut settings = settings.clone();
    for_each_table(&mut settings, &mut |fields| {
        for (name, field) in fields.iter_mut() {
            match field.as_i64() {
                Some(_) if name == "seed" => *field = dice.seed().into(),
                Some(size) if dice.one_in(3) => *field = (size >> dice.within(1..=4)).into(),
                _ => {}
            }
        }
    });
    settings
}

/// Varies a step, or one of its faults.
fn vary_step(fields: &mut Map<String, Value>, longest: u32, dice: &mut Dice) {
    if fields.contains_key("keep") && dice.one_in(2) {
        fields.insert("keep".to_owned(), "random".into());
        fields.insert("seed".to_owned(), dice.seed().into());
    }
    for (name, field) in fields.iter_mut() {
        if VALUE_FIELDS.contains(&name.as_str()) {
            let pattern = format!("{}.", dice.within(1..=9));
            let length = dice.within(1..=longest.max(1)) as usize;
            *field = print::value(&Bytes::repeated(pattern.as_bytes(), length));
        } else if LUCK_FIELDS.contains(&name.as_str()) && dice.one_in(2) {
            *field = dice.seed().into();
        } else if let ("at", Some(at)) = (name.as_str(), field.as_i64())
            && dice.one_in(2)
        {
            *field = dice.within(1..=at.try_into().unwrap_or(1)).into();
        }
    }
}
