use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use super::chunk::CHUNK_BYTES;
use super::*;

const MANY: u64 = u64::MAX;
/// With its slot's own word, a node takes 1 KiB.
type Node = [u64; 127];
const TO_A_CHUNK: u64 = CHUNK_BYTES as u64 / 1024;

fn chunks(slab: &Slab) -> usize {
    let pool = slab.0.get().and_then(Option::as_ref);
    pool.map_or(0, |pool| pool.chunk_count())
}

#[test]
fn a_small_tree_and_a_large_node_stay_on_the_heap() {
    let [small, large] = [Slab::default(), Slab::default()];
    assert_eq!(*small.boxed([7u64; 127], 1000), [7; 127]);
    assert_eq!(*large.boxed([7u8; 5000], MANY), [7; 5000]);
    assert_eq!([&small, &large].map(chunks), [0, 0]);
}

#[test]
fn places_are_distinct_and_reused_and_empty_chunks_go_back() {
    let slab = Slab::default();
    let boxed = |number| slab.boxed::<Node>([number; _], MANY);
    let mut nodes = Vec::from_iter((0..3 * TO_A_CHUNK).map(boxed));
    assert_eq!(chunks(&slab), 3);
    nodes.retain(|node| node[0] % 3 == 0);
    nodes.extend((3 * TO_A_CHUNK..5 * TO_A_CHUNK).map(boxed));
    assert_eq!(chunks(&slab), 3);
    assert!(nodes.iter().all(|node| **node == [node[0]; 127]));
    assert_eq!(
        BTreeSet::from_iter(nodes.iter().map(|it| it[0])).len(),
        nodes.len()
    );
    nodes.push(boxed(0));
    assert_eq!(chunks(&slab), 4);
    nodes.clear();
    assert_eq!(chunks(&slab), 1);
}

#[test]
fn a_node_keeps_its_alignment_and_another_type_gets_a_place_that_fits() {
    #[repr(align(256))]
    struct Aligned(u8);
    let slab = Slab::default();
    let nodes = Vec::from_iter((0..9).map(|number| slab.boxed(Aligned(number), MANY)));
    let others = Vec::from_iter((0..9).map(|number| slab.boxed::<Node>([number; _], MANY)));
    for (number, (node, other)) in (0..).zip(nodes.iter().zip(&others)) {
        assert_eq!(
            (
                std::ptr::from_ref::<Aligned>(node).addr() % 256,
                node.deref().0
            ),
            (0, number)
        );
        assert_eq!(**other, [number.into(); 127]);
    }
}

#[test]
fn a_node_outlives_its_slab_and_is_dropped_once_even_in_a_panic() {
    struct Bomb(#[allow(dead_code, reason = "it is only counted")] Rc<()>);
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in a destructor");
        }
    }
    for nodes in [0, MANY] {
        let count = Rc::new(());
        let kept = Slab::default().boxed(Rc::clone(&count), nodes).into_inner();
        let bomb = Slab::default().boxed(Bomb(kept), nodes);
        assert_eq!(Rc::strong_count(&count), 2);
        assert!(catch_unwind(AssertUnwindSafe(|| drop(bomb))).is_err());
        assert_eq!(Rc::strong_count(&count), 1);
    }
}

#[test]
fn threads_share_a_slab() {
    let slab = Slab::default();
    let churn = |thread: u64| {
        for round in 0..4 {
            let numbers = (0..TO_A_CHUNK).map(|number| number << 8 | round << 4 | thread);
            let nodes = Vec::from_iter(numbers.clone().map(|it| slab.boxed::<Node>([it; _], MANY)));
            assert!(
                numbers
                    .zip(&nodes)
                    .all(|(number, node)| **node == [number; 127])
            );
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|thread| _ = scope.spawn(move || churn(thread))));
    assert_eq!(chunks(&slab), 1);
}
