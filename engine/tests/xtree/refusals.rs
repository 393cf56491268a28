//! Bad input gets an error that names the cause, and changes nothing.

use serde::{Deserialize, Serialize};
use treefall_engine::treap::{self, PersistentTreapMap};
use treefall_engine::xtree::{DurableXTree, Options, Rect, XTree};
use treefall_engine::{Error, Result};

use crate::support::{Dice, Index, numbered, payloads, small, volume};

#[track_caller]
fn assert_says<T>(result: Result<T>, part: &str) {
    let text = result.map(drop).expect_err("it succeeded").to_string();
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}

#[test]
fn every_method_refuses_a_misshapen_box() -> Result<()> {
    let good = Rect::point(&[1.0, 1.0]);
    let mut memory = XTree::new(2)?;
    let durable = Index::open_in(&volume(), "index", Options::new(2))?;
    for (bad, cause) in [
        (Rect::point(&[0.0, f64::NAN]), "axis 1 is not a number"),
        (Rect::new(&[2.0, 0.0], &[1.0, 0.0]), "inverted: on axis 0"),
        (Rect::point(&[0.0; 3]), "2 dimensions, and 3 were given"),
        (Rect::new(&[0.0; 2], &[]), "2 dimensions, and 0 were given"),
    ] {
        macro_rules! try_each {
            ($writer:ident, $reader:expr) => {
                assert_says($writer.bulk_load([(good, 7), (bad, 8)]), cause);
                $writer.bulk_load([(good, 0)])?;
                assert_says($writer.bulk_load([(good, 7)]), "needs an empty index");
                assert_says($writer.insert(bad, 1), cause);
                assert_says($writer.remove(bad, |_| true), cause);
                assert_says($writer.update(good, |_| true, bad, 1), cause);
                assert_says($writer.update(bad, |_| true, good, 1), cause);
                assert_says($reader.intersecting(bad), cause);
                assert_says($reader.within(bad), cause);
                assert_says($reader.containing(bad), cause);
                assert_says($reader.nearest(&[f64::NAN, 0.0]), "axis 0 is not a number");
                assert_says($reader.nearest(&[0.0]), "and 1 were given");
                assert_eq!($writer.remove(good, |_| true)?, Some(0));
                assert!($reader.is_empty());
            };
        }
        try_each!(memory, memory);
        try_each!(durable, durable.read()?);
    }
    Ok(())
}

#[test]
fn options_out_of_range_are_refused_before_a_file_is_made() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("index");
    for (options, cause) in [
        (Options::new(0), "dimensions is 0"),
        (Options::new(32_769), "from 1 to 32768"),
        (small(2).leaf_capacity(1), "leaf capacity is 1"),
        (small(2).leaf_capacity(65), "from 2 to 64"),
        (small(2).fanout(0), "fanout is 0"),
        (small(2).supernode_blocks(0), "blocks is 0"),
        (small(2).overlap_percent(101), "percentage is 101"),
    ] {
        assert_says(XTree::<()>::with_options(options.clone()), cause);
        assert_says(Index::open(&path, options), cause);
    }
    assert!(!path.exists());
    Ok(())
}

#[test]
fn a_root_opens_only_as_what_it_is() -> Result<()> {
    let volume = volume();
    let mut draft = XTree::with_options(small(2))?;
    draft.bulk_load(numbered(&Dice::new(0).shapes(3, 2, 0.0)))?;
    let index = draft.convert_to_durable(&volume, "index")?;
    assert_says(Index::open_in(&volume, "index", small(2)), "already open");
    assert_says(index.snapshot()?.clear(), "read-only");
    let reader = index.read()?;
    assert!(matches!(index.clear(), Err(Error::Reentrant)));
    drop(reader);
    drop(index);

    assert_says(draft.convert_to_durable(&volume, "index"), "has 3 entries");
    assert_says(
        draft.convert_to_durable(&volume.snapshot()?, "new"),
        "read-only",
    );
    assert_says(
        Index::open_in(&volume.snapshot()?, "new", small(2)),
        "no root",
    );
    assert_says(
        Index::open_in(&volume, "index", small(3)),
        "has 2 dimensions",
    );
    assert_says(
        DurableXTree::<String>::open_in(&volume, "index", small(2)),
        "wrong type",
    );
    let map = PersistentTreapMap::<u8, u8>::open_in(&volume, "index", treap::Options::new());
    assert_says(map, "X-tree");
    assert_eq!(
        payloads(&Index::open_in(&volume, "index", small(2))?)?,
        [0, 1, 2]
    );
    Ok(())
}

#[test]
fn a_payload_that_cannot_be_stored_is_refused() -> Result<()> {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Number(u8),
    }

    #[derive(Serialize, Deserialize)]
    struct Sparse {
        #[serde(skip_serializing_if = "Option::is_none")]
        name: Option<u8>,
    }

    fn refused<V>(payload: impl Fn() -> V, cause: &str) -> Result<()>
    where
        V: Serialize + for<'a> Deserialize<'a>,
    {
        let (volume, rect) = (volume(), Rect::point(&[0.0]));
        let index = DurableXTree::open_in(&volume, "index", small(1))?;
        assert_says(index.insert(rect, payload()), cause);
        assert_says(index.bulk_load([(rect, payload())]), cause);
        let mut draft = XTree::new(1)?;
        draft.insert(rect, payload())?;
        assert_says(draft.convert_to_durable(&volume, "draft"), cause);
        assert!(index.read()?.is_empty() && volume.roots()?.is_empty());
        Ok(())
    }

    refused(|| Untagged::Number(1), "would not read back")?;
    refused(|| Sparse { name: None }, "skips the field `name`")?;
    refused(|| "x".repeat(512 << 10), "the limit is 524288")?;
    let map = PersistentTreapMap::<u8, u8>::open_in(&volume(), "map", treap::Options::new())?;
    let blob = map.create_blob(Vec::new())?;
    refused(|| blob, "cannot own a blob")
}
