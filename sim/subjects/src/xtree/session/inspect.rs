//! Runs the checks after a step, and draws the state.

use std::fmt::Debug;

use treefall_core::oracle::picture::Item;
use treefall_core::{Check, Picture, Residency, Tally, Violation};
use treefall_engine::harness::xtree::LinkView;
use treefall_engine::xtree::Report;
use treefall_engine::{Root, harness};

use super::XTreeSession;
use crate::volume::{Claims, IdSet, locked};
use crate::xtree::{Expectation, Index, Indexes, Survey, checks};

impl XTreeSession {
    /// Reads what the store's record reaches, as a recovery would.
    pub(super) fn read_durable(&mut self) -> Result<Indexes, Violation> {
        let (roots, mut indexes) = (self.storage.reread_roots()?, Indexes::default());
        let accounts = self.storage.accounts.lock();
        for (index, contents) in Index::DURABLE.iter().zip(&mut indexes.0) {
            let top = link_to(roots.get(index.name()));
            let survey = Survey::of(index.name(), top.as_ref(), &accounts);
            let survey = survey.map_err(|it| it.at("in the durable tree"))?;
            *contents = survey.contents();
            self.storage.durable.extend(survey.objects());
        }
        Ok(indexes)
    }

    pub(super) fn inspect(&mut self, tally: &mut Tally) -> Result<(), Violation> {
        let calls = std::mem::take(&mut self.storage.accounts.lock().calls);
        let has_committed = std::mem::take(&mut self.has_committed);
        if has_committed || calls.changed_the_store() {
            let stored = self.read_durable();
            let judged = stored.and_then(|it| self.oracle.judge_stored(&it, has_committed));
            tally.ran(Check::Durability, judged)?;
        }
        self.storage.claims.clear();
        let mut superseded = Vec::new();
        let accounts = self.storage.accounts.lock();
        for (index, slot) in Index::ALL.into_iter().zip(&self.slots) {
            let Some(slot) = slot else { continue };
            let view = slot.handle.view().map_err(locked)?;
            let survey = Survey::of(index.name(), view.root.as_ref(), &accounts)?;
            // A snapshot shares its objects with the roots.
            let claims = match index {
                Index::Snapshot => &mut Claims::default(),
                _ => &mut self.storage.claims,
            };
            checks::structure(&survey, claims, tally)?;
            let contents = self.contents(index);
            tally.ran(Check::Model, checks::model(&survey, view.len, contents))?;
            if let Some(index) = slot.handle.durable() {
                let stats = index.stats().map_err(locked)?;
                tally.ran(Check::Stats, checks::stats(&survey, stats))?;
                let counters = index.counters();
                Check::Stats.same(
                    "the counters' bytes, in all and dirty",
                    [stats.clean_bytes + stats.dirty_bytes, stats.dirty_bytes],
                    [counters.memory_bytes, counters.dirty_bytes],
                )?;
                tally.ran(Check::Residency, checks::residency(stats, slot.budget))?;
            }
            superseded.extend_from_slice(&view.superseded);
        }

        drop(accounts);
        let has_snapshot = self.handle(Index::Snapshot).is_some();
        let is_settled = has_committed && !calls.delete_failed && !has_snapshot;
        (self.storage).check_queues(superseded.into_iter(), None, is_settled, tally)
    }

    /// What `verify` has counted is what the last commit of the selected index has.
    pub(super) fn check_report(&self, report: &Report) -> Result<(), Violation> {
        let name = self.selected.name();
        let top = link_to(self.storage.volume().roots().map_err(locked)?.get(name));
        let accounts = self.storage.accounts.lock();
        let survey = Survey::of(name, top.as_ref(), &accounts)?;
        let nodes = &survey.nodes;
        let height = nodes.first().map_or(0, |top| u64::from(top.view.level) + 1);
        let large = nodes.iter().filter(|node| survey.is_supernode(node));
        Check::Invariants.same(
            "the levels, nodes and supernodes verified",
            [height, nodes.len() as u64, large.count() as u64],
            [report.height.into(), report.nodes, report.supernodes],
        )
    }

    /// After a query of the selected index, which has made each read but the first `reads_before`.
    pub(super) fn check_caching(&mut self, reads_before: usize) -> Result<(), Violation> {
        let accounts = self.storage.accounts.lock();
        let read = IdSet::from_iter(accounts.calls.read[reads_before..].iter().map(|it| it.id));
        drop(accounts);
        let budget = self.slot().budget;
        self.surveying(self.selected, |it| checks::caching(it, &read, budget))
    }

    /// Lends out a survey of `index`, if that is open.
    pub(super) fn surveying<T: Default>(
        &self,
        index: Index,
        look: impl FnOnce(&Survey<'_>) -> Result<T, Violation>,
    ) -> Result<T, Violation> {
        let Some(handle) = self.handle(index) else {
            return Ok(T::default());
        };
        let view = handle.view().map_err(locked)?;
        let accounts = self.storage.accounts.lock();
        look(&Survey::of(index.name(), view.root.as_ref(), &accounts)?)
    }

    pub(super) fn expect(&self, expected: &Expectation) -> Result<(), Violation> {
        let (waiting, _) = harness::unsettled(self.volume()).map_err(locked)?;
        self.surveying(self.selected, |survey| {
            let nodes = || survey.nodes.iter();
            let height = nodes().next().map_or(0, |it| it.view.level + 1);
            let large = nodes().filter(|node| survey.is_supernode(node));
            let large = large.map(|node| node.view.children.len() as u16).collect();
            let in_memory = nodes().filter(|node| node.residency != Residency::Evicted);
            let in_memory = in_memory.count() as u32;
            is("the height", &expected.height, height)?;
            is("the supernodes", &expected.supernodes, large)?;
            is("the nodes in memory", &expected.resident, in_memory)?;
            is("the objects queued", &expected.queued, waiting.len() as u32)
        })
    }

    pub(super) fn draw(&self) -> Picture {
        let drawn = |index| self.surveying(index, |it| Ok(Vec::from_iter(it.picture())));
        let mut items = Vec::from_iter(Index::ALL.into_iter().flat_map(drawn).flatten());
        let volume = self.storage.volume.as_ref();
        let unsettled = volume.and_then(|it| harness::unsettled(it).ok());
        let mut queued = unsettled.unwrap_or_default().0;
        queued.sort_unstable();
        items.extend(queued.into_iter().map(|id| Item {
            name: format!("#{id}"),
            contents: "a node that a commit has replaced".to_owned(),
            state: "queued for deletion".to_owned(),
        }));
        Picture::from_iter(items)
    }
}

fn is<T: PartialEq + Debug>(what: &str, expected: &Option<T>, found: T) -> Result<(), Violation> {
    expected.as_ref().map_or(Ok(()), |expected| {
        Check::Expectation.same(what, expected, &found)
    })
}

fn link_to<V>(root: Option<&Root>) -> Option<LinkView<V>> {
    Some(LinkView {
        id: Some(harness::root_object(root?)?),
        history: 0,
        node: None,
    })
}
