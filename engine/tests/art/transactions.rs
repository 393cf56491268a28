//! Transactions.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use treefall_engine::art::{Art, Batch, Durability, Entry, Options, Swap, Transaction};
use treefall_engine::art::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
use treefall_engine::{Error, Result};

use crate::support::{Scratch, contents, names, number, path_key, race, tiny};

fn listed(entries: impl IntoIterator<Item = Result<Entry>>) -> String {
    let name = |entry: Result<Entry>| entry.unwrap().name().escape_ascii().to_string();
    Vec::from_iter(entries.into_iter().map(name)).join(" ")
}

#[test]
fn a_transaction_sees_its_own_writes_and_nobody_else_does_until_it_commits() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny())?;
    for key in ["a", "a/1", "b/1", "b/2", "c/1"] {
        art.put(key, "old")?;
    }
    let before = contents(&art);
    art.transaction(|txn| {
        assert_eq!(txn.put("c/1", "new")?, Some("old".into()));
        assert_eq!(txn.delete("b/1")?, Some("old".into()));
        txn.rename("a/1", "d/1", false)?;
        assert!(matches!(txn.rename("a/1", "e", true), Err(Error::NotFound)));
        assert!(matches!(
            txn.rename("a", "d/1", false),
            Err(Error::DstExists)
        ));
        assert_eq!(
            (txn.get("c/1")?, txn.get("b/1")?),
            (Some("new".into()), None)
        );
        assert_eq!(txn.longest_prefix("a/1")?, Some(("a".into(), "old".into())));
        assert_eq!(listed(txn.range()), "a b/2 c/1 d/1");
        assert_eq!(listed(txn.range().delimiter(b'/')), "a b/ c/ d/");
        assert_eq!(listed(txn.range().delimiter(b'/').start_after("c/")), "d/");
        assert_eq!(listed(txn.range().start_at("c/1")), "c/1 d/1");
        let elsewhere = thread::scope(|scope| scope.spawn(|| contents(&art)).join().unwrap());
        assert_eq!(elsewhere, before);
        assert_eq!(contents(&scratch.copy().open(tiny())?), before);
        Ok::<_, Error>(())
    })?;
    assert_eq!(names(art.range()), ["a", "b/2", "c/1", "d/1"]);
    assert_eq!(contents(&scratch.copy().open(tiny())?), contents(&art));
    Ok(())
}

#[test]
fn an_error_a_panic_and_a_failed_commit_leave_nothing() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny())?;
    art.put("a", "1")?;
    let write = |txn: &mut Transaction<'_>| txn.rename("a", "b", false);

    let declined = art.transaction(|txn| -> Result<(), Box<dyn std::error::Error>> {
        write(txn)?;
        Err("declined".into())
    });
    assert_eq!(declined.unwrap_err().to_string(), "declined");
    let panics = || art.transaction(|txn| write(txn).map(|()| panic!("in the body")));
    assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
    scratch.watch(|_, call| match call {
        "write" => Err(io::ErrorKind::StorageFull.into()),
        _ => Ok(()),
    });
    assert!(matches!(art.transaction(write), Err(Error::NoSpace)));
    scratch.watch(|_, _| Ok(()));

    art.put("c", "1")?;
    assert_eq!(names(art.range()), ["a", "c"]);
    assert_eq!(names(scratch.copy().open(tiny())?.range()), ["a", "c"]);
    Ok(())
}

#[test]
fn the_tree_refuses_a_write_from_inside_its_own_transaction() -> Result<()> {
    let scratch = Scratch::new();
    let (art, other) = (scratch.open(tiny())?, Art::in_memory(tiny())?);
    let clone = art.clone();
    art.transaction(|txn| {
        for result in [
            clone.put("a", "1").map(drop),
            clone.put_if_absent("a", "1").map(drop),
            clone.delete("a").map(drop),
            clone.compare_and_swap("a", None, None).map(drop),
            clone.rename("a", "b", true),
            clone.apply(Batch::new().put("a", "1")),
            clone.transaction(|_| Ok(())),
            clone.sync(),
            clone.checkpoint(),
            clone.compact(),
            clone.stats().map(drop),
        ] {
            assert!(matches!(result, Err(Error::Reentrant)), "{result:?}");
        }
        other.transaction(|inner| inner.put("a", "1"))?;
        txn.put("b", "1")?;
        assert_eq!((clone.get("b")?, clone.counters().log_bytes), (None, 0));
        Ok::<_, Error>(())
    })?;
    assert_eq!((names(art.range()), other.len()), (vec!["b".to_owned()], 1));
    Ok(())
}

#[test]
fn a_write_beyond_a_limit_is_refused_and_the_transaction_goes_on() -> Result<()> {
    let art = Art::in_memory(Options::new())?;
    let large = vec![7; VALUE_BYTES_MAX];
    art.put("stored", &large)?;
    let cause = |result: Result<()>| result.unwrap_err().to_string();
    art.transaction(|txn| {
        assert!(cause(txn.put(vec![0; KEY_BYTES_MAX + 1], "").map(drop)).contains("a key"));
        // Only the last value of each key counts.
        for key in (0..15).chain(0..15) {
            txn.put([key], &large)?;
        }
        assert!(cause(txn.put("more", &large).map(drop)).contains("a transaction"));
        assert!(cause(txn.rename("stored", "more", false)).contains("a transaction"));
        txn.put("small", "")
    })?;
    assert_eq!((art.len(), art.get("stored")?), (17, Some(large)));
    Ok(())
}

#[test]
fn a_read_only_tree_does_not_run_the_body() -> Result<()> {
    let scratch = Scratch::new();
    drop(scratch.open(tiny())?);
    let result: Result<()> = Art::open_read_only(&scratch.path)?.transaction(|_| panic!("it ran"));
    assert!(matches!(result, Err(Error::ReadOnly)));
    Ok(())
}

#[test]
fn no_update_is_lost_among_transactions_swaps_and_upkeep() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny().durability(Durability::Written).log_bytes(8000))?;
    let next = |seen: &Option<Vec<u8>>| (number(seen.as_deref()) + 1).to_le_bytes();
    let increment = |worker| {
        for key in (0..300).map(|step| path_key(step % 10)) {
            if worker == 0 {
                let mut seen = None;
                while let Swap::Refused(now) =
                    (art.compare_and_swap("total", seen.as_deref(), Some(&next(&seen)))).unwrap()
                {
                    seen = now;
                }
                continue;
            }
            let both = |txn: &mut Transaction<'_>| {
                let total = txn.get("total")?;
                thread::yield_now();
                txn.put(&key, next(&txn.get(&key)?))?;
                txn.put("total", next(&total))
            };
            art.transaction(both).unwrap();
        }
    };
    race(4, increment, &[&|| art.compact().unwrap()]);
    let counts = contents(&scratch.copy().open(tiny())?).into_values();
    let counts = Vec::from_iter(counts.map(|count| number(Some(&count))));
    assert_eq!(counts, [&[90; 10][..], &[1200]].concat());
    Ok(())
}
