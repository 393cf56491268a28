//! What renames, batches and listings mean, said as plainly as possible.

use std::collections::{BTreeMap, BTreeSet};

use treefall_core::{Bytes, Check, Violation};

use super::{Change, Listing, Rename};

pub(super) type Contents = BTreeMap<Bytes, Bytes>;

/// A key and its value, or a common prefix.
pub(super) type Name = (Bytes, Option<Bytes>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Refusal {
    NotFound,
    DstExists,
}

pub(super) fn changed(contents: &Contents, changes: &[Change]) -> Result<Contents, Refusal> {
    let mut contents = contents.clone();
    for change in changes.iter().cloned() {
        match change {
            Change::Put { key, value } => drop(contents.insert(key, value)),
            Change::Delete { key } => drop(contents.remove(&key)),
            Change::Rename(Rename { from, to, force }) => {
                let value = contents.remove(&from).ok_or(Refusal::NotFound)?;
                if contents.insert(to, value).is_some() && !force {
                    return Err(Refusal::DstExists);
                }
            }
        }
    }
    Ok(contents)
}

pub(super) fn listing(contents: &Contents, listing: &Listing) -> Vec<Name> {
    let (prefix, delimiter) = (&listing.prefix[..], listing.delimiter());
    let name = |(key, value): (&Bytes, &Bytes)| {
        let rest = key.strip_prefix(prefix)?;
        let place = rest.iter().position(|&byte| Some(byte) == delimiter);
        Some(match place {
            Some(place) => (key[..=prefix.len() + place].into(), None),
            None => (key.clone(), Some(value.clone())),
        })
    };
    let mut names: Vec<Name> = contents.iter().filter_map(name).collect();
    names.dedup();
    names.retain(|(name, _)| Some(name) > listing.after.as_ref());
    names
}

pub(super) fn longest_prefix(contents: &Contents, key: &[u8]) -> Option<(Bytes, Bytes)> {
    let mut prefixes = (0..=key.len()).rev();
    let (key, value) = prefixes.find_map(|length| contents.get_key_value(&key[..length]))?;
    Some((key.clone(), value.clone()))
}

/// What a listing that is open across writes may yield, and what it must.
pub(super) struct OpenListing {
    /// The keys that have been there throughout, and that it has yet to reach.
    owed: BTreeSet<Bytes>,
    /// Each pair that has been there at some time.
    possible: BTreeSet<(Bytes, Bytes)>,
    last: Option<Bytes>,
}

impl OpenListing {
    pub(super) fn new(contents: &Contents) -> Self {
        Self {
            owed: contents.keys().cloned().collect(),
            possible: contents.clone().into_iter().collect(),
            last: None,
        }
    }

    /// Follows a write.
    pub(super) fn witness(&mut self, before: &Contents, after: &Contents) {
        self.owed.retain(|key| after.contains_key(key));
        let new = after
            .iter()
            .filter(|&(key, value)| before.get(key) != Some(value));
        self.possible
            .extend(new.map(|(key, value)| (key.clone(), value.clone())));
    }

    /// Judges the next pair, or the end.
    pub(super) fn yielded(&mut self, pair: Option<(Bytes, Bytes)>) -> Result<(), Violation> {
        let fails = |cause, message: String| Err(Check::Model.fails(cause, message));
        let key = pair.as_ref().map(|(key, _)| key);
        let owed = self.owed.first();
        if let Some(missed) = owed.filter(|&owed| key.is_none_or(|key| owed < key)) {
            let message =
                format!("an open listing passed over {missed}, which was there throughout");
            return fails("listing missed a key", message);
        }
        let Some(pair @ (key, value)) = &pair else {
            return Ok(());
        };
        if let Some(last) = self.last.replace(key.clone()).filter(|last| last >= key) {
            let message = format!("an open listing gave {key} after {last}");
            return fails("listing went back", message);
        }
        if !self.possible.contains(pair) {
            let message = format!("an open listing gave {key} with {value}, which it never had");
            return fails("listing invented a pair", message);
        }
        self.owed.remove(key);
        Ok(())
    }
}
