//! The X-tree, beside `rstar` and a flat scan, and its durable mode beside its other one.

mod contenders;
mod points;

use std::time::Instant;

use anyhow::{Result, ensure};
use contenders::{Contender, Flat, packed_rstar, packed_xtree, rstar, xtree};
use points::{Point, Window, clustered, cube, uniform};
use treefall_engine::Volume;

use crate::costs::{Costs, each, warm};
use crate::row::{Place, Row};
use crate::{Bench, Suite};

pub const SUITE: Suite = Suite {
    name: "xtree",
    title: "The X-tree",
    method: "A million uniform points in 3 dimensions, and 100,000 in 16 that lie in 100 normal \
             clouds with a deviation of 0.05 in the unit cube. The X-tree has its default settings. \
             `rstar` runs with nodes of 6, its default, of 16 and of 32, and each row takes the \
             quickest. The trees are built by inserting unless the row says that they are packed by a bulk load. A \
             window holds about 100 points, a point query finds one, and neighbours are sought for \
             new points of the same kind. Each answer is compared with `rstar`'s, and that with the \
             scan's. The durable index is the packed one, converted into a real file. Its queries read it back \
             into its cache before the peers' bulk loads leave holes in the heap, and one `Reader` makes them all.",
    measure,
};

const POINTS_IN_A_WINDOW: f64 = 100.0;
/// A scan is asked only the first few questions.
const SCANS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Engine {
    XTree,
    PackedXTree,
    DurableXTree,
    /// With nodes of this size.
    Rstar(usize),
    PackedRstar(usize),
    Flat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Figure {
    Build,
    Point,
    Window,
    Nearest,
}

/// A row: its name, its figure, which of ours is beside what, its target and its place.
type Comparison = (&'static str, Figure, Pairing, Option<f64>, Place);

/// One of ours, and peers of which the quickest counts.
type Pairing = (Engine, &'static [Engine]);

const GROWN: Pairing = (
    Engine::XTree,
    &[Engine::Rstar(6), Engine::Rstar(16), Engine::Rstar(32)],
);
const PACKED: Pairing = (
    Engine::PackedXTree,
    &[
        Engine::PackedRstar(6),
        Engine::PackedRstar(16),
        Engine::PackedRstar(32),
    ],
);
const SCANNED: Pairing = (Engine::XTree, &[Engine::Flat]);
const DURABLE: Pairing = (Engine::DurableXTree, &[Engine::PackedXTree]);

#[rustfmt::skip]
const IN_THREE: &[Comparison] = &[
    ("insert", Figure::Build, GROWN, Some(1.0), Place::Page),
    ("window", Figure::Window, GROWN, Some(1.0), Place::Page),
    ("window", Figure::Window, SCANNED, None, Place::Json),
    ("10 nearest", Figure::Nearest, GROWN, Some(1.6), Place::Page),
    ("10 nearest", Figure::Nearest, SCANNED, None, Place::Json),
    ("bulk load, for each point", Figure::Build, PACKED, None, Place::Page),
    ("window, packed", Figure::Window, PACKED, Some(1.0), Place::Json),
    ("10 nearest, packed", Figure::Nearest, PACKED, Some(1.0), Place::Page),
    ("point, durable", Figure::Point, DURABLE, Some(1.0 / 1.05), Place::Page),
    ("window, durable", Figure::Window, DURABLE, Some(1.0 / 1.1), Place::Page),
];

/// Packed in so many dimensions, `rstar` is slower than a scan, which says nothing about ours.
const IN_SIXTEEN: &[Comparison] = &[
    ("insert", Figure::Build, GROWN, None, Place::Json),
    ("10 nearest", Figure::Nearest, GROWN, Some(2.0), Place::Page),
    ("10 nearest", Figure::Nearest, SCANNED, None, Place::Json),
];

impl Engine {
    fn name(self) -> String {
        match self {
            Self::XTree | Self::PackedXTree => "itself in memory".to_owned(),
            Self::DurableXTree => "itself on a file".to_owned(),
            Self::Rstar(size) | Self::PackedRstar(size) => format!("rstar, nodes of {size}"),
            Self::Flat => "a flat scan".to_owned(),
        }
    }
}

fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let few = Study::new(uniform::<3>, bench.scaled(1_000_000), 20_000);
    let many = Study::new(clustered::<16>, bench.scaled(100_000), 250);
    let mut rows = few.compare(bench, IN_THREE)?;
    rows.extend(many.compare(bench, IN_SIXTEEN)?);
    Ok(rows)
}

/// Points, and questions about them.
struct Study<const D: usize> {
    points: Vec<Point<D>>,
    present: Vec<Window<D>>,
    windows: Vec<Window<D>>,
    absent: Vec<Point<D>>,
}

impl<const D: usize> Study<D> {
    fn new(point: fn(usize) -> Point<D>, count: usize, questions: usize) -> Self {
        let points = Vec::from_iter((0..count).map(point));
        let absent = Vec::from_iter((count..count + questions).map(point));
        let side = (POINTS_IN_A_WINDOW / count as f64).powf(1.0 / D as f64);
        let spread = points.iter().step_by(count / questions);
        Self {
            present: spread.map(|&point| [point; 2]).collect(),
            windows: absent.iter().map(|&corner| cube(corner, side)).collect(),
            points,
            absent,
        }
    }

    fn ask(&self, index: &dyn Contender<D>, figure: Figure, question: usize) -> Result<u64> {
        match figure {
            Figure::Point => index.window(&self.present[question]),
            Figure::Window => index.window(&self.windows[question]),
            Figure::Nearest | Figure::Build => index.nearest(&self.absent[question]),
        }
    }

    fn compare(&self, bench: &Bench, comparisons: &[Comparison]) -> Result<Vec<Row>> {
        let mut costs = Costs::new();
        for _ in 0..bench.rounds {
            self.round(bench, comparisons, &mut costs)?;
        }
        let row = |&(name, figure, (ours, peers), target, place): &Comparison| {
            let cost = |engine| costs.of((engine, figure));
            let median = |&engine: &Engine| cost(engine).map_or(f64::INFINITY, |it| it.median);
            let quickest = peers.iter().min_by(|a, b| median(a).total_cmp(&median(b)));
            let peer = *quickest.expect("each row has a peer");
            let pair = [ours, peer].map(cost);
            Row::new(format!("{D}-d {name}"), peer.name(), pair, target).at(place)
        };
        Ok(comparisons.iter().map(row).collect())
    }

    fn build<T>(
        &self,
        build: fn(&[Point<D>]) -> Result<T>,
        engine: Engine,
        costs: &mut Costs<(Engine, Figure)>,
    ) -> Result<T> {
        let start = Instant::now();
        let built = build(&self.points)?;
        costs.add((engine, Figure::Build), each(start, self.points.len()));
        Ok(built)
    }

    fn round(
        &self,
        bench: &Bench,
        comparisons: &[Comparison],
        costs: &mut Costs<(Engine, Figure)>,
    ) -> Result<()> {
        let grown = self.build(xtree, Engine::XTree, costs)?;
        let grown_6 = self.build(rstar::<D, 6>, Engine::Rstar(6), costs)?;
        let grown_16 = self.build(rstar::<D, 16>, Engine::Rstar(16), costs)?;
        let grown_32 = self.build(rstar::<D, 32>, Engine::Rstar(32), costs)?;
        let packed = self.build(packed_xtree, Engine::PackedXTree, costs)?;
        let directory = tempfile::tempdir_in(&bench.directory)?;
        let volume = Volume::open(directory.path().join("xtree"))?;
        let durable = packed.convert_to_durable(&volume, "points")?;
        durable.set_memory_budget(u64::MAX)?;
        // Now, so that its nodes and the packed one's come from the same heap. The bulk loads below leave holes.
        let reader = durable.read()?;
        if comparisons.iter().any(|it| it.2 == DURABLE) {
            for window in self.present.iter().chain(&self.windows) {
                reader.window(window)?;
            }
        }
        let packed_6 = self.build(packed_rstar::<D, 6>, Engine::PackedRstar(6), costs)?;
        let packed_16 = self.build(packed_rstar::<D, 16>, Engine::PackedRstar(16), costs)?;
        let packed_32 = self.build(packed_rstar::<D, 32>, Engine::PackedRstar(32), costs)?;
        let indexes: [(Engine, &dyn Contender<D>); 10] = [
            (Engine::XTree, &grown),
            (Engine::Rstar(6), &grown_6),
            (Engine::Rstar(16), &grown_16),
            (Engine::Rstar(32), &grown_32),
            (Engine::PackedXTree, &packed),
            (Engine::DurableXTree, &reader),
            (Engine::PackedRstar(6), &packed_6),
            (Engine::PackedRstar(16), &packed_16),
            (Engine::PackedRstar(32), &packed_32),
            (Engine::Flat, &Flat(&self.points)),
        ];

        for figure in [Figure::Point, Figure::Window, Figure::Nearest] {
            let wanted = comparisons.iter().filter(|it| it.1 == figure);
            let wanted =
                Vec::from_iter(wanted.flat_map(|it| it.2.1.iter().copied().chain([it.2.0])));
            if wanted.is_empty() {
                continue;
            }
            let answers = (0..self.absent.len()).map(|it| self.ask(&grown_16, figure, it));
            let answers = answers.collect::<Result<Vec<_>>>()?;
            for &(engine, index) in indexes.iter().filter(|it| wanted.contains(&it.0)) {
                let answers = match engine {
                    Engine::Flat => &answers[..SCANS],
                    _ => &answers[..],
                };
                let ask_all = || {
                    for (question, &expected) in answers.iter().enumerate() {
                        let found = self.ask(index, figure, question)?;
                        ensure!(found == expected, "{engine:?} differs on a {figure:?}");
                    }
                    Ok(())
                };
                costs.add((engine, figure), warm(answers.len(), ask_all)?);
            }
        }
        Ok(())
    }
}
