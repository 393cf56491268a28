//! Runs the checks after a step, and draws the state.

use treefall_core::oracle::picture::Item;
use treefall_core::{Check, Picture, Residency, Tally, Violation};
use treefall_engine::harness::xtree::LinkView;
use treefall_engine::xtree::Report;
use treefall_engine::{Error, Root, harness};

use super::XTreeSession;
use crate::volume::{self, Claims};
use crate::xtree::{Index, Indexes, Survey, XTreeOp, checks};

impl XTreeSession {
    /// Reads what the store's record reaches, as a recovery would.
    pub(super) fn read_durable(&mut self) -> Result<Indexes, Violation> {
        let mut accounts = self.accounts.lock();
        accounts.breach.take().map_or(Ok(()), Err)?;
        let (roots, mut atlas) = (accounts.roots()?, Indexes::default());
        self.durable.clear();
        for (index, contents) in Index::DURABLE.iter().zip(&mut atlas.0) {
            let top = link_to(roots.get(index.name()));
            let survey = Survey::of(index.name(), top.as_ref(), &accounts).map_err(|mut it| {
                it.message.insert_str(0, "in the durable tree, ");
                it
            })?;
            *contents = survey.contents();
            self.durable.extend(survey.objects());
        }
        Ok(atlas)
    }

    pub(super) fn inspect(&mut self, tally: &mut Tally) -> Result<(), Violation> {
        let calls = std::mem::take(&mut self.accounts.lock().calls);
        let has_committed = std::mem::take(&mut self.has_committed);
        if has_committed || calls.changed_the_store() {
            let judged = self
                .read_durable()
                .and_then(|it| self.oracle.judge_stored(&it, has_committed));
            tally.ran(Check::Durability, judged)?;
        }
        let (mut claims, mut superseded) = (std::mem::take(&mut self.claims), Vec::new());
        claims.clear();
        let accounts = self.accounts.lock();
        for (index, slot) in Index::ALL.into_iter().zip(&self.slots) {
            let Some(slot) = slot else { continue };
            let view = slot.handle.view().map_err(locked)?;
            let survey = Survey::of(index.name(), view.root.as_ref(), &accounts)?;
            // A snapshot shares its objects with the roots.
            let claims = match index {
                Index::Snapshot => &mut Claims::default(),
                _ => &mut claims,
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

        let (queued, reserved) = harness::unsettled(self.volume()).map_err(locked)?;
        let waiting = (&queued[..], &reserved[..]);
        let sound =
            volume::no_dangling(superseded.into_iter(), waiting, &self.durable, &mut claims);
        tally.ran(Check::NoDangling, sound)?;
        if has_committed && !calls.delete_failed && self.handle(Index::Snapshot).is_none() {
            Check::NoOrphans.same_items("the queue after a commit", &[], &queued)?;
        }
        // A commit that may be durable keeps its objects until a recovery says whether it was.
        if !accounts.poisoned && !self.opened_damaged {
            tally.ran(Check::NoOrphans, volume::no_orphans(&accounts, &claims))?;
        }
        self.claims = claims;
        Ok(())
    }

    /// What `verify` has counted is what the last commit of the selected index has.
    pub(super) fn check_report(&self, report: &Report) -> Result<(), Violation> {
        let name = self.selected.name();
        let top = link_to(self.volume().roots().map_err(locked)?.get(name));
        let accounts = self.accounts.lock();
        let Survey {
            nodes, settings, ..
        } = Survey::of(name, top.as_ref(), &accounts)?;
        let height = nodes.first().map_or(0, |top| u64::from(top.view.level) + 1);
        let large = nodes
            .iter()
            .filter(|it| it.view.children.len() > settings.fanout.into());
        Check::Invariants.same(
            "the levels, nodes and supernodes verified",
            [height, nodes.len() as u64, large.count() as u64],
            [report.height.into(), report.nodes, report.supernodes],
        )
    }

    /// After a query of the selected index, which has made each read but the first `reads_before`.
    pub(super) fn check_caching(&mut self, reads_before: usize) -> Result<(), Violation> {
        let read = self
            .accounts
            .lock()
            .calls
            .read
            .split_at(reads_before)
            .1
            .to_vec();
        let read = read.iter().map(|object| object.id).collect();
        let budget = self.slot().budget;
        let judged = self.surveying(self.selected, |it| checks::caching(it, &read, budget));
        judged.transpose()?.unwrap_or(Ok(()))
    }

    /// Lends out a survey of `index`, if that is open.
    pub(super) fn surveying<T>(
        &self,
        index: Index,
        look: impl FnOnce(&Survey<'_>) -> T,
    ) -> Option<Result<T, Violation>> {
        let view = self.handle(index)?.view().map_err(locked);
        let accounts = self.accounts.lock();
        Some(view.and_then(|it| {
            Ok(look(&Survey::of(
                index.name(),
                it.root.as_ref(),
                &accounts,
            )?))
        }))
    }

    pub(super) fn expect(&self, op: &XTreeOp) -> Result<(), Violation> {
        let (waiting, _) = harness::unsettled(self.volume()).map_err(locked)?;
        let judge = |survey: &Survey<'_>| {
            let XTreeOp::Expect {
                height,
                supernodes,
                resident,
                queued,
            } = op
            else {
                return Ok(());
            };
            let nodes = || survey.nodes.iter();
            let large = nodes().filter(|node| survey.is_supernode(node));
            let large = large.map(|node| node.view.children.len() as u16).collect();
            let in_memory = nodes().filter(|node| node.residency != Residency::Evicted);
            is(
                "the height",
                height,
                nodes().next().map_or(0, |it| it.view.level + 1),
            )?;
            is("the supernodes", supernodes, large)?;
            is("the nodes in memory", resident, in_memory.count() as u32)?;
            is("the objects queued", queued, waiting.len() as u32)
        };
        self.surveying(self.selected, judge)
            .transpose()?
            .unwrap_or(Ok(()))
    }

    pub(super) fn draw(&self) -> Picture {
        let drawn = |index| {
            self.surveying(index, |it| Vec::from_iter(it.picture()))?
                .ok()
        };
        let mut items = Vec::from_iter(Index::ALL.into_iter().filter_map(drawn).flatten());
        let unsettled = self
            .volume
            .as_ref()
            .and_then(|it| harness::unsettled(it).ok());
        let mut queued = unsettled.unwrap_or_default().0;
        queued.sort_unstable();
        items.extend(queued.into_iter().map(|id| Item {
            name: format!("#{id}"),
            contents: "a node that a commit has replaced".to_owned(),
            state: "queued for deletion".to_owned(),
        }));
        let trees = Vec::new();
        Picture { trees, items }
    }
}

fn is<T: PartialEq + std::fmt::Debug>(
    what: &str,
    expected: &Option<T>,
    found: T,
) -> Result<(), Violation> {
    expected.as_ref().map_or(Ok(()), |expected| {
        Check::Expectation.same(what, expected, &found)
    })
}

fn locked(error: Error) -> Violation {
    Check::Errors.fails("locked", format!("expected every lock to be free: {error}"))
}

fn link_to<V>(root: Option<&Root>) -> Option<LinkView<V>> {
    Some(LinkView {
        id: Some(harness::root_object(root?)?),
        history: 0,
        node: None,
    })
}
