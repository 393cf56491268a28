//! A transaction: what each of its calls should answer, and what it should leave.

use std::collections::BTreeSet;

use treefall_core::{Bytes, Check, Halt, Reply};
use treefall_engine::Error;
use treefall_engine::art::{Art, Transaction};

use super::ArtSession;
use super::reads::{keys, name};
use super::writes::refusal;
use crate::art::{Call, Change, Contents, Name, Refusal, model};
use crate::volume::End;

#[derive(Debug, PartialEq)]
enum Answer {
    Value(Option<Bytes>),
    Longest(Option<(Bytes, Bytes)>),
    Names(Vec<Name>),
    Renamed(Result<(), Refusal>),
    /// What the tree's own handle reads, and whether it refused to write.
    Reentered(Option<Bytes>, bool),
}

impl ArtSession {
    pub(super) fn transaction(&mut self, calls: &[Call], ending: End) -> Result<Reply, Halt> {
        let (expected, changes) = foresee(calls, &self.oracle.live);
        let changes = match ending {
            End::Commit => changes,
            End::Error | End::Panic => Vec::new(),
        };
        let mut found = Vec::new();
        let run = |art: &Art| {
            End::of(|| {
                art.transaction(|txn| {
                    for call in calls {
                        found.push(make(art, txn, call)?);
                    }
                    ending.reach()
                })
            })
        };
        let ended = self.write(&changes, run)??;
        Check::Model.same_items("the answers in a transaction", &expected, &found)?;
        Check::Model.same("how the transaction ended", ending, ended)?;
        Ok(Reply::Many(found.into_iter().map(Reply::from).collect()))
    }
}

/// The answers, and what a commit comes to for each key that was written.
fn foresee(calls: &[Call], committed: &Contents) -> (Vec<Answer>, Vec<Change>) {
    let (mut seen, mut written) = (committed.clone(), BTreeSet::new());
    let answer = |call: &Call| match call.clone() {
        Call::Get { key } => Answer::Value(seen.get(&key).cloned()),
        Call::LongestPrefix { key } => Answer::Longest(model::longest_prefix(&seen, &key)),
        Call::List(listing) => Answer::Names(model::listing(&seen, &listing)),
        Call::Put { key, value } => {
            written.insert(key.clone());
            Answer::Value(seen.insert(key, value))
        }
        Call::Delete { key } => Answer::Value(seen.remove(&key).inspect(|_| {
            written.insert(key);
        })),
        Call::Rename(it) => {
            let moved = (it.from != it.to).then(|| [it.from.clone(), it.to.clone()]);
            let renamed = model::changed(&seen, &[Change::Rename(it)]);
            Answer::Renamed(renamed.map(|renamed| {
                written.extend(moved.into_iter().flatten());
                seen = renamed;
            }))
        }
        Call::Reenter { key } => Answer::Reentered(committed.get(&key).cloned(), true),
    };
    let answers = calls.iter().map(answer).collect();
    let net = |key: Bytes| Change::setting(key.clone(), seen.get(&key).cloned());
    (answers, written.into_iter().map(net).collect())
}

fn make(art: &Art, txn: &mut Transaction<'_>, call: &Call) -> Result<Answer, Error> {
    let value = |value: Option<Vec<u8>>| value.map(Bytes::from);
    Ok(match call {
        Call::Get { key } => Answer::Value(value(txn.get(&**key)?)),
        Call::LongestPrefix { key } => {
            let longest = txn.longest_prefix(&**key)?;
            Answer::Longest(longest.map(|(key, value)| (key.into(), value.into())))
        }
        Call::List(listing) => {
            let mut range = txn.range().prefix(&*listing.prefix);
            if let Some(after) = &listing.after {
                range = range.start_after(&**after);
            }
            if let Some(byte) = listing.delimiter() {
                range = range.delimiter(byte);
            }
            Answer::Names(range.into_iter().map(name).collect::<Result<_, _>>()?)
        }
        Call::Put { key, value: new } => Answer::Value(value(txn.put(&**key, &**new)?)),
        Call::Delete { key } => Answer::Value(value(txn.delete(&**key)?)),
        Call::Rename(it) => Answer::Renamed(refusal(txn.rename(&*it.from, &*it.to, it.force))?),
        Call::Reenter { key } => Answer::Reentered(
            value(art.get(&**key)?),
            matches!(art.delete(&**key), Err(Error::Reentrant)),
        ),
    })
}

impl From<Answer> for Reply {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Value(value) | Answer::Reentered(value, _) => Self::Value(value),
            Answer::Longest(longest) => Self::Value(longest.map(|(key, _)| key)),
            Answer::Names(names) => Self::Keys(keys(names)),
            Answer::Renamed(Ok(())) => Self::Done,
            Answer::Renamed(Err(refusal)) => Self::Refused(refusal.into()),
        }
    }
}
