//! Each operation against a `BTreeMap`, on keys that are prefixes of each other.

use proptest::collection::vec;
use proptest::prelude::*;
use treefall_engine::Error;
use treefall_engine::art::{Art, Batch, Entry, Options, Swap};

use crate::support::{Contents, contents, stored};

type Bytes = Vec<u8>;

#[derive(Clone, Debug)]
enum Change {
    Put(Bytes, Bytes),
    Delete(Bytes),
    Rename(Bytes, Bytes, bool),
}

#[derive(Clone, Debug)]
enum Step {
    Change(Change),
    Batch(Vec<Change>),
    PutIfAbsent(Bytes, Bytes),
    /// Whether it expects the value that the key has.
    Swap(Bytes, bool, Option<Bytes>),
    LongestPrefix(Bytes),
    List(Bytes, Option<Bytes>, Option<u8>),
    Checkpoint,
    Compact,
}

fn key() -> impl Strategy<Value = Bytes> {
    prop_oneof![
        4 => vec(prop::sample::select(&b"\0/a\xff"[..]), 0..5),
        1 => vec(any::<u8>(), 1..3),
        1 => (20..40usize, b'a'..b'd').prop_map(|(run, end)| [vec![b'a'; run], vec![b'/', end]].concat()),
    ]
}

fn value() -> impl Strategy<Value = Bytes> {
    prop_oneof![8 => vec(any::<u8>(), 0..12), 1 => vec(any::<u8>(), 100..300)]
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        5 => (key(), value()).prop_map(|(key, value)| Change::Put(key, value)),
        3 => key().prop_map(Change::Delete),
        1 => (key(), key(), any::<bool>()).prop_map(|(src, dst, force)| Change::Rename(src, dst, force)),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    use prop::option::of;
    let prefix = key().prop_map(|key| key[..key.len() / 2].to_vec());
    let delimiter = of(prop::sample::select(&b"\0/\xff"[..]));
    prop_oneof![
        30 => change().prop_map(Step::Change),
        3 => vec(change(), 0..6).prop_map(Step::Batch),
        2 => (key(), value()).prop_map(|(key, value)| Step::PutIfAbsent(key, value)),
        2 => (key(), any::<bool>(), of(value())).prop_map(|(key, right, new)| Step::Swap(key, right, new)),
        3 => key().prop_map(Step::LongestPrefix),
        8 => (prefix, of(key()), delimiter).prop_map(|(prefix, after, delimiter)| Step::List(prefix, after, delimiter)),
        1 => Just(Step::Checkpoint),
        1 => Just(Step::Compact),
    ]
}

/// Makes all of `changes` in the model, or else none, and then returns the refusal's text.
fn model_apply(model: &mut Contents, changes: &[Change]) -> Result<(), String> {
    let mut next = model.clone();
    for change in changes.iter().cloned() {
        match change {
            Change::Put(key, value) => drop(next.insert(key, value)),
            Change::Delete(key) => drop(next.remove(&key)),
            Change::Rename(src, dst, force) => {
                let value = next.remove(&src).ok_or(Error::NotFound.to_string())?;
                if next.insert(dst, value).is_some() && !force {
                    return Err(Error::DstExists.to_string());
                }
            }
        }
    }
    *model = next;
    Ok(())
}

fn model_list(
    model: &Contents,
    prefix: &[u8],
    after: Option<&[u8]>,
    delimiter: Option<u8>,
) -> Vec<Entry> {
    let entry = |(key, value): (&Bytes, &Bytes)| {
        let rest = key.strip_prefix(prefix)?;
        Some(
            match rest.iter().position(|&byte| Some(byte) == delimiter) {
                Some(place) => Entry::CommonPrefix(key[..=prefix.len() + place].to_vec()),
                None => Entry::Key {
                    key: key.clone(),
                    value: value.clone(),
                },
            },
        )
    };
    let mut entries: Vec<_> = model.iter().filter_map(entry).collect();
    entries.dedup();
    entries.retain(|entry| Some(entry.name()) > after);
    entries
}

fn take(step: Step, art: &Art, model: &mut Contents) -> treefall_engine::Result<()> {
    let text = |error: Error| error.to_string();
    match step {
        Step::Change(Change::Put(key, value)) => {
            assert_eq!(art.put(&key, &value)?, model.insert(key, value))
        }
        Step::Change(Change::Delete(key)) => assert_eq!(art.delete(&key)?, model.remove(&key)),
        Step::Change(ref change @ Change::Rename(ref src, ref dst, force)) => {
            let expected = model_apply(model, std::slice::from_ref(change));
            assert_eq!(art.rename(src, dst, force).map_err(text), expected);
        }
        Step::Batch(changes) => {
            let mut batch = Batch::new();
            for change in &changes {
                match change {
                    Change::Put(key, value) => batch.put(key, value),
                    Change::Delete(key) => batch.delete(key),
                    Change::Rename(src, dst, force) => batch.rename(src, dst, *force),
                };
            }
            assert_eq!(
                art.apply(&batch).map_err(text),
                model_apply(model, &changes)
            );
        }
        Step::PutIfAbsent(key, value) => {
            assert_eq!(art.put_if_absent(&key, &value)?, model.get(&key).cloned());
            model.entry(key).or_insert(value);
        }
        Step::Swap(key, right, new) => {
            let current = model.get(&key).cloned();
            let expected = if right {
                current.as_deref()
            } else {
                Some(&[7; 13][..])
            };
            let swap = art.compare_and_swap(&key, expected, new.as_deref())?;
            assert_eq!(
                swap,
                if right {
                    Swap::Done
                } else {
                    Swap::Refused(current)
                }
            );
            match new {
                Some(new) if right => drop(model.insert(key, new)),
                None if right => drop(model.remove(&key)),
                _ => {}
            }
        }
        Step::LongestPrefix(key) => {
            let longest = model
                .clone()
                .into_iter()
                .rfind(|(other, _)| key.starts_with(other));
            assert_eq!(art.longest_prefix(&key)?, longest);
            assert_eq!(art.get(&key)?.as_ref(), model.get(&key));
        }
        Step::List(prefix, after, delimiter) => {
            let range = art.range().prefix(&prefix);
            let range = after
                .iter()
                .fold(range, |range, after| range.start_after(after));
            let range = delimiter
                .iter()
                .fold(range, |range, &byte| range.delimiter(byte));
            let found = range.into_iter().collect::<Result<Vec<_>, _>>()?;
            assert_eq!(
                found,
                model_list(model, &prefix, after.as_deref(), delimiter)
            );
        }
        Step::Checkpoint => art.checkpoint()?,
        Step::Compact => art.compact()?,
    }
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_operation_agrees_with_a_btree(
        frame_bytes in prop::sample::select(&[64, 150, 600, 32 << 10][..]),
        budget in prop::option::of(prop::sample::select(&[0, 4000, 1 << 20][..])),
        steps in vec(step(), 0..400),
    ) {
        let options = Options::new().frame_bytes(frame_bytes);
        let (volume, on_store) = stored(options.clone().memory_budget(budget.unwrap_or(0)));
        let art = if budget.is_some() { on_store } else { Art::in_memory(options)? };
        let mut model = Contents::new();
        for step in steps {
            take(step, &art, &mut model)?;
            assert_eq!(art.len(), model.len() as u64);
        }
        assert_eq!(contents(&art), model);
        art.checkpoint()?;
        assert_eq!(volume.reclaim()?, 0, "a checkpoint left an orphan");
        for key in model.keys() {
            art.delete(key)?;
        }
        art.checkpoint()?;
        assert_eq!((art.stats()?.frames.len(), volume.reclaim()?), (1, 0));
    }
}
