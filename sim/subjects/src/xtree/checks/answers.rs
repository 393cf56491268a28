//! `model`, for what a query yields. One that an error cuts short must be right as far as it goes.

use std::collections::BTreeSet;

use treefall_core::{Bytes, Check, Model, Violation, summarised};

use crate::xtree::survey::{Entry, contents_of};
use crate::xtree::{Answer, IndexContents, Item, Region};

/// `found` and `expected` both ascend by key.
pub(super) fn same_entries<'a>(
    place: &str,
    found: Vec<Entry<'a>>,
    expected: impl Iterator<Item = (&'a Bytes, &'a Item)> + Clone,
) -> Result<(), Violation> {
    let plain = expected.map(|(key, it)| (key, &it.value, &it.region.0[..]));
    if plain.clone().eq(found.iter().copied()) {
        return Ok(());
    }
    if let Some(pair) = found.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        let message = format!("in {place}, key {} comes twice", pair[0].0);
        return Err(Check::Model.fails("repeated", message));
    }
    let differences = summarised(contents_of(plain).differences(&contents_of(found.into_iter())));
    Err(Check::Model.fails("contents", format!("in {place}, {differences}")))
}

/// The answer has each entry that `matches`, once, in any order.
pub(in crate::xtree) fn region(
    answer: &Answer<(Bytes, Item)>,
    contents: &IndexContents,
    matches: impl Fn(&Region) -> bool,
) -> Result<(), Violation> {
    let found = answer.items.iter();
    let mut found = Vec::from_iter(found.map(|(key, it)| (key, &it.value, &it.region.0[..])));
    found.sort_unstable_by_key(|entry| entry.0);
    let is_owed = |key| answer.error.is_none() || answer.items.iter().any(|it| it.0 == key);
    let expected = contents
        .iter()
        .filter(|(key, it)| matches(&it.region) && is_owed((*key).clone()));
    same_entries("the query's answer", found, expected)
}

/// The answer has the `count` least distances, each with an entry that is at it. Among entries at
/// one distance, any may come first, or be the one that is left out.
pub(in crate::xtree) fn nearest(
    answer: &Answer<(f64, (Bytes, Item))>,
    contents: &IndexContents,
    count: usize,
    distance_of: impl Fn(&Region) -> f64,
) -> Result<(), Violation> {
    let mut seen = BTreeSet::new();
    for (distance, (key, item)) in &answer.items {
        let flaw = if contents.get(key) != Some(item) {
            "is not in the index"
        } else if !seen.insert(key) {
            "came before"
        } else if *distance != distance_of(&item.region) {
            "is not at the distance given"
        } else {
            continue;
        };
        let message = format!("the neighbour {key}, {item} and {distance:?} away, {flaw}");
        return Err(Check::Model.fails(flaw, message));
    }
    let mut expected = Vec::from_iter(contents.values().map(|item| distance_of(&item.region)));
    expected.sort_unstable_by(f64::total_cmp);
    expected.truncate(answer.error.as_ref().map_or(count, |_| answer.items.len()));
    let found = Vec::from_iter(answer.items.iter().map(|neighbour| neighbour.0));
    Check::Model.same_items("the distances of the nearest", &expected, &found)
}
