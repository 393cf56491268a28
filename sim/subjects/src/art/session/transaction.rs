//! A transaction: what each of its calls should answer, and what it should leave.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use treefall_core::{Bytes, Check, Halt, Reply};
use treefall_engine::Error;
use treefall_engine::art::{Art, Transaction};

use super::ArtSession;
use super::reads::{keys, name};
use super::writes::{change, refusal};
use crate::art::{Call, Change, Contents, Ending, Name, Refusal, model};

#[derive(Debug, PartialEq)]
enum Answer {
    Value(Option<Bytes>),
    Longest(Option<(Bytes, Bytes)>),
    Names(Vec<Name>),
    Renamed(Result<(), Refusal>),
    /// What the tree's own handle reads, and whether it refused to write.
    Reentered(Option<Bytes>, bool),
}

/// Why a transaction's body ends early.
pub(in crate::art) enum Abort {
    Planned,
    Failed(Error),
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl ArtSession {
    pub(super) fn transaction(&mut self, calls: &[Call], ending: Ending) -> Result<Reply, Halt> {
        let (expected, changes) = foresee(calls, &self.oracle.live);
        let changes = match ending {
            Ending::Commit => changes,
            Ending::Error | Ending::Panic => Vec::new(),
        };
        let mut found = Vec::new();
        let ended = self.write(&changes, |art| run(art, calls, ending, &mut found))?;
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
        Call::List {
            prefix,
            after,
            delimiter,
        } => {
            let delimiter = delimiter.and_then(|bytes| bytes.first().copied());
            Answer::Names(model::listing(&seen, &prefix, after.as_ref(), delimiter))
        }
        Call::Put { key, value } => {
            written.insert(key.clone());
            Answer::Value(seen.insert(key, value))
        }
        Call::Delete { key } => Answer::Value(seen.remove(&key).inspect(|_| {
            written.insert(key);
        })),
        Call::Rename { from, to, force } => {
            let moved = (from != to).then(|| [from.clone(), to.clone()]);
            let renamed = model::changed(&seen, &[Change::Rename { from, to, force }]);
            Answer::Renamed(renamed.map(|renamed| {
                written.extend(moved.into_iter().flatten());
                seen = renamed;
            }))
        }
        Call::Reenter { key } => Answer::Reentered(committed.get(&key).cloned(), true),
    };
    let answers = calls.iter().map(answer).collect();
    let net = |key: Bytes| change(key.clone(), seen.get(&key).cloned());
    (answers, written.into_iter().map(net).collect())
}

/// Returns how its caller saw the transaction end.
fn run(
    art: &Art,
    calls: &[Call],
    ending: Ending,
    answers: &mut Vec<Answer>,
) -> Result<Ending, Error> {
    let body = |txn: &mut Transaction<'_>| {
        for call in calls {
            answers.push(make(art, txn, call)?);
        }
        match ending {
            Ending::Commit => Ok(()),
            Ending::Error => Err(Abort::Planned),
            Ending::Panic => resume_unwind(Box::new(Abort::Planned)),
        }
    };
    match catch_unwind(AssertUnwindSafe(|| art.transaction(body))) {
        Ok(Ok(())) => Ok(Ending::Commit),
        Ok(Err(Abort::Planned)) => Ok(Ending::Error),
        Ok(Err(Abort::Failed(error))) => Err(error),
        Err(panic) if panic.is::<Abort>() => Ok(Ending::Panic),
        Err(panic) => resume_unwind(panic),
    }
}

fn make(art: &Art, txn: &mut Transaction<'_>, call: &Call) -> Result<Answer, Error> {
    let value = |value: Option<Vec<u8>>| value.map(Bytes::from);
    Ok(match call {
        Call::Get { key } => Answer::Value(value(txn.get(&**key)?)),
        Call::LongestPrefix { key } => {
            let longest = txn.longest_prefix(&**key)?;
            Answer::Longest(longest.map(|(key, value)| (key.into(), value.into())))
        }
        Call::List {
            prefix,
            after,
            delimiter,
        } => {
            let mut range = txn.range().prefix(&**prefix);
            if let Some(after) = after {
                range = range.start_after(&**after);
            }
            if let Some(&[byte]) = delimiter.as_deref() {
                range = range.delimiter(byte);
            }
            Answer::Names(range.into_iter().map(name).collect::<Result<_, _>>()?)
        }
        Call::Put { key, value: new } => Answer::Value(value(txn.put(&**key, &**new)?)),
        Call::Delete { key } => Answer::Value(value(txn.delete(&**key)?)),
        Call::Rename { from, to, force } => {
            Answer::Renamed(refusal(txn.rename(&**from, &**to, *force))?)
        }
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
