//! Simpler versions of the parts of a Plan. Each is strictly simpler, so that shrinking ends.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use serde_json::{Map, Value};
use treefall_disk::fault::{Fault, FaultKind, Keep};

use crate::document::typed;
use crate::engine::plan::print;
use crate::{Action, Bytes, LifeOp, Step};

/// The fields that hold keys, in any subject's operations.
const KEY_FIELDS: [&str; 3] = ["key", "from", "to"];
pub(super) const VALUE_FIELDS: [&str; 2] = ["value", "blob"];
/// The fields that hold a number drawn by chance.
pub(super) const LUCK_FIELDS: [&str; 2] = ["seed", "pick"];
/// How many other seeds a fault is tried with.
const SEEDS_TRIED: u32 = 6;

/// `value` with one part of it removed or made smaller, boldest first.
pub(super) fn variants(value: &Value) -> Vec<Value> {
    match value {
        Value::Number(number) => smaller(number.as_i64().unwrap_or(0))
            .map(Value::from)
            .collect(),
        Value::Array(items) => {
            let edited = |at: usize, item: Option<Value>| {
                let mut items = items.clone();
                items.splice(at..=at, item);
                Value::from(items)
            };
            let removals = (0..items.len()).map(|at| edited(at, None));
            let changes = (0..items.len()).flat_map(|at| {
                variants(&items[at])
                    .into_iter()
                    .map(move |item| edited(at, Some(item)))
            });
            removals.chain(changes).collect()
        }
        Value::Object(fields) => {
            let mut all = Vec::new();
            for (name, field) in fields {
                let changed = field_variants(name, field).into_iter().map(Some);
                all.push(with_field(value, name, None));
                all.extend(changed.map(|it| with_field(value, name, it)));
            }
            all
        }
        _ => Vec::new(),
    }
}

fn field_variants(name: &str, field: &Value) -> Vec<Value> {
    match (name, typed::<Bytes>(field).ok()) {
        // A key changes everywhere at once or not at all.
        _ if KEY_FIELDS.contains(&name) => Vec::new(),
        (_, Some(value)) if VALUE_FIELDS.contains(&name) => {
            let lengths = smaller(value.len() as i64).filter(|&length| length > 1);
            let cut = lengths.map(|length| Bytes::from(&value[..length as usize]));
            let digits = ["1", "2", "3"].map(Bytes::from).into_iter();
            let digits = digits.take_while(|digit| *digit != value && !value.is_empty());
            digits
                .chain(cut)
                .map(|value| print::value(&value))
                .collect()
        }
        ("keep", _) if field.as_str() != Some("all") => {
            [vec!["all".into()], variants(field)].concat()
        }
        // One seed is no simpler than another, but for being short.
        _ if LUCK_FIELDS.contains(&name) => {
            let seeds = 1..field.as_i64().unwrap_or(0).min(SEEDS_TRIED.into());
            seeds.map(Value::from).collect()
        }
        _ => variants(field),
    }
}

/// `settings` with one of them, at any depth, back at its default, or at 0 if it has none.
pub(super) fn settings(current: &Value, defaults: &Value) -> Vec<Value> {
    let mut all = Vec::new();
    for (name, field) in current.as_object().into_iter().flatten() {
        let mut try_with = |field| all.push(with_field(current, name, field));
        match defaults.get(name) {
            Some(default) if default == field => {}
            Some(default) => {
                try_with(Some(default.clone()));
                for plainer in settings(field, default) {
                    try_with(Some(plainer));
                }
            }
            None if field.as_i64() > Some(0) => {
                try_with(None);
                try_with(Some(0.into()));
            }
            None => try_with(None),
        }
    }
    all
}

/// `settings` with other values of its `seed`, if it has one.
pub(super) fn reseeded(settings: &Value) -> Vec<Value> {
    let seeds = (0..4 * SEEDS_TRIED).filter(|_| settings.get("seed").is_some());
    seeds
        .map(|seed| with_field(settings, "seed", Some(seed.into())))
        .collect()
}

fn with_field(table: &Value, name: &str, field: Option<Value>) -> Value {
    let mut fields = table.as_object().cloned().unwrap_or_default();
    match field {
        Some(field) => fields.insert(name.to_owned(), field),
        None => fields.shift_remove(name),
    };
    fields.into()
}

fn smaller(number: i64) -> impl Iterator<Item = i64> {
    let nearest = if number <= 16 {
        number - 1
    } else {
        number - number / 8
    };
    let mut smaller = vec![0, 1, 2, number / 256, number / 16, number / 2, nearest];
    smaller.retain(|smaller| (0..number).contains(smaller));
    smaller.sort_unstable();
    smaller.dedup();
    smaller.into_iter()
}

/// `steps` with shorter keys in the same order, or with one key merged into another.
pub(super) fn renamings(steps: &Value) -> Vec<Value> {
    let mut keys = Vec::new();
    rename(&mut steps.clone(), &mut |key| {
        keys.push(key.clone());
        key
    });
    keys.sort();
    keys.dedup();
    let letter = |rank: usize| match keys.len() {
        ..=26 => Bytes::from(&[b'a' + rank as u8][..]),
        _ => Bytes::from(format!("k{rank:03}").as_str()),
    };
    let lettered = keys
        .iter()
        .enumerate()
        .map(|(rank, key)| (key.clone(), letter(rank)));
    let lettered: BTreeMap<_, _> = lettered.filter(|(key, letter)| key != letter).collect();
    let mut tables = Vec::new();
    if !lettered.is_empty() {
        tables.push(lettered.clone());
    }
    if keys.len() <= 16 {
        let shorter = lettered
            .into_iter()
            .filter(|(key, letter)| letter.len() < key.len());
        tables.extend(shorter.map(|pair| BTreeMap::from([pair])));
        let halved =
            |key: &Bytes| BTreeMap::from([(key.clone(), Bytes::from(&key[..key.len() / 2]))]);
        tables.extend(keys.iter().filter(|key| key.len() > 8).map(halved));
        let merged = |pair: &[Bytes]| BTreeMap::from([(pair[1].clone(), pair[0].clone())]);
        tables.extend(keys.windows(2).map(merged));
    }
    let renamed = |table: &BTreeMap<Bytes, Bytes>| {
        let mut steps = steps.clone();
        rename(&mut steps, &mut |key| {
            table.get(&key).cloned().unwrap_or(key)
        });
        steps
    };
    tables.iter().map(renamed).collect()
}

/// `steps` with the `count` of each run of `keys` divided, and at least 1.
pub(super) fn thinned(steps: &Value, divisor: i64) -> Value {
    let mut steps = steps.clone();
    for_each_table(&mut steps, &mut |fields| {
        let count = fields.get_mut("keys").and_then(|it| it.get_mut("count"));
        if let Some(count) = count
            && let Some(number) = count.as_i64()
        {
            *count = (number / divisor).max(1).into();
        }
    });
    steps
}

fn rename(value: &mut Value, new_name: &mut impl FnMut(Bytes) -> Bytes) {
    for_each_table(value, &mut |fields| {
        for (name, field) in fields.iter_mut() {
            if KEY_FIELDS.contains(&name.as_str())
                && let Ok(key) = typed(field)
            {
                *field = print::value(&new_name(key));
            }
        }
    });
}

pub(super) fn for_each_table(value: &mut Value, visit: &mut impl FnMut(&mut Map<String, Value>)) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|it| for_each_table(it, visit)),
        Value::Object(fields) => {
            visit(fields);
            (fields.iter_mut()).for_each(|(_, field)| for_each_table(field, visit));
        }
        _ => {}
    }
}

/// A plain `crash` or `kill` in place of a step that a fault ends that way.
pub(super) fn bare_ending(step: &Step) -> Option<Step> {
    let mut faults = step.faults.clone();
    let fatal = faults
        .iter()
        .position(|it| it.kind.is_fatal() && it.recovery == 0)?;
    let Fault {
        kind,
        keep,
        tear,
        seed,
        ..
    } = faults.remove(fatal);
    let action = match kind {
        FaultKind::Kill => LifeOp::Kill {}.into(),
        _ => LifeOp::Crash { keep, tear, seed }.into(),
    };
    Some(Step { action, faults })
}

/// `step` with one of its faults at an earlier call, with other luck, or with one fate fewer.
pub(super) fn reaimed(step: &Step) -> Vec<Step> {
    let mut steps = Vec::new();
    if let Action::Life(LifeOp::Crash { keep, tear, .. }) = &step.action
        && keep.is_by_chance()
    {
        steps.extend((0..SEEDS_TRIED).map(|seed| {
            let (keep, tear) = (keep.clone(), *tear);
            step.with_action(LifeOp::Crash { keep, tear, seed }.into())
        }));
    }
    for (index, fault) in step.faults.iter().enumerate() {
        let earlier = (1..=3).filter_map(|by| NonZeroU32::new(fault.at.get().saturating_sub(by)));
        let earlier = earlier.map(|at| Fault {
            at,
            ..fault.clone()
        });
        let seeds = (0..SEEDS_TRIED).filter(|_| fault.keep.is_by_chance());
        let luckier = seeds.map(|seed| Fault {
            seed,
            ..fault.clone()
        });
        let fates = match &fault.keep {
            Keep::Listed(fates) => &fates[..],
            _ => &[],
        };
        let fewer = (0..fates.len()).map(|at| Fault {
            keep: Keep::Listed([&fates[..at], &fates[at + 1..]].concat()),
            ..fault.clone()
        });
        steps.extend(earlier.chain(luckier).chain(fewer).map(|fault| {
            let mut step = step.clone();
            step.faults[index] = fault;
            step
        }));
    }
    steps
}
