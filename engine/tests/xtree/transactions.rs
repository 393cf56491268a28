//! What a rollback leaves of an index, of its cache and of its next commit.

use treefall_engine::xtree::{self, DurableXTree};
use treefall_engine::{Error, Result};

use crate::support::{Dice, Index, numbered, payloads, small, volume};

#[test]
fn a_rollback_restores_each_node_and_evicts_only_the_leaves_that_it_had_changed() -> Result<()> {
    let (volume, shapes) = (volume(), Dice::new(1).shapes(3000, 3, 0.05));
    let index: Index = DurableXTree::open_in(&volume, "index", small(3))?;
    index.bulk_load(numbered(&shapes[..2000]))?;
    index.persist()?;
    let roots = volume.roots()?;
    for (changes, dirty) in [(3, 0), (1000, 0), (1000, 50)] {
        (2000..2000 + dirty).try_for_each(|it| index.insert(shapes[it].rect(), it))?;
        let before = (payloads(&index)?, index.stats()?);
        let undone = index.transaction(|index| {
            for it in 0..changes {
                assert_eq!(
                    index.remove(shapes[it].rect(), |&found| found == it)?,
                    Some(it)
                );
                index.insert(shapes[2999 - it].rect(), 2999 - it)?;
            }
            Err::<(), _>(Error::NotFound)
        });
        assert!(matches!(undone, Err(Error::NotFound)));
        let lost = before.1.clean_bytes - index.stats()?.clean_bytes;
        let leaf_bytes_max = 4 * (3 * 16 + 2);
        assert!(lost <= 3 * changes as u64 * leaf_bytes_max, "{lost}");
        assert_eq!((payloads(&index)?, index.stats()?), before);
        index.persist()?;
        assert_eq!(volume.roots()? == roots, dirty == 0);
        xtree::verify(&volume, "index")?;
        assert_eq!(volume.reclaim()?, 0);
    }
    Ok(())
}
