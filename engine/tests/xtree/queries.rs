//! The index in memory against brute force.

use treefall_engine::Result;
use treefall_engine::xtree::{Options, Rect, XTree};

use crate::support::{Dice, Shape, assert_answers, numbered, small, verified};

fn filled(options: Options, shapes: &[Shape]) -> Result<XTree<usize>> {
    let mut index = XTree::with_options(options)?;
    numbered(shapes).try_for_each(|(rect, number)| index.insert(rect, number))?;
    Ok(index)
}

#[test]
fn inserts_updates_and_removals_keep_every_answer_right() -> Result<()> {
    let widest = |dimensions| Options::new(dimensions).leaf_capacity(64).fanout(64);
    for (seed, (dimensions, side, options)) in (0..).zip([
        (1, 0.0, small(1)),
        (2, 0.3, Options::new(2)),
        (3, 0.0, Options::new(3)),
        (3, 0.1, widest(3)),
        (16, 0.8, small(16)),
        (70, 0.0, small(70)),
    ]) {
        let mut dice = Dice::new(seed);
        let mut shapes = dice.shapes(1500, dimensions, side);
        let mut index = filled(options, &shapes)?;
        for (number, shape) in shapes.iter_mut().enumerate().step_by(3) {
            let old = std::mem::replace(shape, dice.shape(dimensions, 0.2));
            let replaced = index.update(old.rect(), |&it| it == number, shape.rect(), number)?;
            assert_eq!(replaced, Some(number));
        }
        for gone in [0, 700, 1400, 1500] {
            let before = shapes.len() - index.len() as usize;
            for (rect, number) in numbered(&shapes).take(gone).skip(before) {
                assert_eq!(index.remove(rect, |&it| it != number)?, None);
                assert_eq!(index.remove(rect, |&it| it == number)?, Some(number));
            }
            assert_eq!(verified(&index)?.entries, (shapes.len() - gone) as u64);
            for side in [0.0, 0.05, 0.9] {
                assert_answers(
                    &index,
                    &shapes,
                    |it| it < gone,
                    &dice.shape(dimensions, side),
                )?;
            }
        }
    }
    Ok(())
}

#[test]
fn a_bulk_load_of_any_size_takes_inserts_and_removals() -> Result<()> {
    let mut dice = Dice::new(0);
    let sizes = (0..=140).map(|count| (count, small(2)));
    let tiny = (0..=60).map(|count| (count, small(2).leaf_capacity(2).fanout(3)));
    let edges = [32, 33, 1024, 1025].map(|count| (count, Options::new(2)));
    for (count, options) in sizes.chain(tiny).chain(edges) {
        let shapes = dice.shapes(count + 9, 2, 0.1);
        let mut index = XTree::with_options(options)?;
        index.bulk_load(numbered(&shapes[..count]))?;
        assert_eq!(verified(&index)?.entries, count as u64);
        for (rect, number) in numbered(&shapes).skip(count) {
            index.insert(rect, number)?;
        }
        for (rect, number) in numbered(&shapes).step_by(2) {
            assert_eq!(index.remove(rect, |&it| it == number)?, Some(number));
        }
        verified(&index)?;
        assert_answers(&index, &shapes, |it| it % 2 == 0, &dice.shape(2, 0.4))?;
    }
    Ok(())
}

#[test]
fn thousands_of_equal_points_make_a_supernode_that_shrinks_away() -> Result<()> {
    let point = Dice::new(0).shape(3, 0.0);
    let shapes = vec![point.clone(); 6000];
    let mut index = filled(Options::new(3), &shapes)?;
    let report = verified(&index)?;
    assert_eq!((report.height, report.supernodes), (2, 1));
    assert_answers(&index, &shapes, |_| false, &point)?;
    for _ in 0..5900 {
        assert!(index.remove(point.rect(), |_| true)?.is_some());
    }
    let report = verified(&index)?;
    assert_eq!((report.entries, report.supernodes), (100, 0));

    let forbidden = filled(Options::new(3).supernode_blocks(1), &shapes)?;
    assert_eq!(verified(&forbidden)?.supernodes, 0);
    Ok(())
}

#[test]
fn distances_keep_their_order_where_their_squares_overflow_or_vanish() -> Result<()> {
    let scales = Vec::from_iter(
        (-1070..=1020)
            .step_by(10)
            .map(|it| 2f64.powi(it / 2).powi(2)),
    );
    let mut index = XTree::with_options(small(2))?;
    for (number, scale) in scales.iter().enumerate().rev() {
        index.insert(Rect::point(&[3.0 * scale, -4.0 * scale]), number)?;
    }
    let (low, high) = ([f64::NEG_INFINITY; 2], [f64::INFINITY; 2]);
    index.insert(Rect::new(&low, &high), 1000)?;
    index.insert(Rect::point(&[f64::MAX, 0.0]), 1001)?;
    index.insert(Rect::point(&high), 1002)?;
    verified(&index)?;

    let between = scales.iter().map(|scale| 5.0 * scale).zip(0..);
    let expected = [(0.0, 1000)].into_iter().chain(between);
    let expected = expected.chain([(f64::MAX, 1001), (f64::INFINITY, 1002)]);
    let found = index
        .nearest(&[0.0, 0.0])?
        .map(|(distance, it)| (distance, *it.payload()));
    assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));
    assert_eq!(
        index.within(Rect::new(&low, &high))?.count() as u64,
        index.len()
    );
    Ok(())
}

#[test]
fn an_index_can_be_shared_and_cleared() -> Result<()> {
    let shapes = Dice::new(0).shapes(100, 2, 0.0);
    let mut index = filled(small(2), &shapes)?;
    let count = std::thread::scope(|scope| scope.spawn(|| index.iter().count()).join());
    assert_eq!(count.unwrap(), 100);
    assert_eq!(
        format!("{index:?}"),
        "XTree { dimensions: 2, len: 100, .. }"
    );
    index.clear();
    assert!(index.is_empty() && index.nearest(&[0.0, 0.0])?.next().is_none());
    Ok(())
}
