//! Queries.

use treefall_core::{Bytes, Halt, Reply};

use super::XTreeSession;
use crate::xtree::handle::rect;
use crate::xtree::{Answer, IndexContents, Region, Relation, checks};

impl XTreeSession {
    /// The entries that stand so to a box, or else all of them, once they are known to be right.
    pub(super) fn query(
        &mut self,
        query: Option<(Relation, &Region)>,
    ) -> Result<IndexContents, Halt> {
        let corners = query.map(|(relation, window)| (relation, window.corners()));
        let asked = corners.as_ref().map(|(relation, it)| (*relation, rect(it)));
        let reads_before = self.storage.accounts.lock().calls.read.len();
        let answer = self.slot().handle.query(asked);
        let answer = answer.map_err(|error| self.halt(error))?;
        checks::region(&answer, self.contents(self.selected), |region| {
            query.is_none_or(|(relation, window)| region.is(relation, window))
        })?;
        let items = self.whole(answer)?;
        self.check_caching(reads_before)?;
        Ok(items.into_iter().collect())
    }

    /// Looks where the key is, or where `put` would put it.
    pub(super) fn get(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let region = self.region_of(key);
        let mut found = self.query(Some((Relation::Containing, &region)))?;
        Ok(Reply::Value(found.remove(key).map(|item| item.value)))
    }

    pub(super) fn range(
        &mut self,
        from: Option<&Bytes>,
        to: Option<&Bytes>,
    ) -> Result<Reply, Halt> {
        let keys = self.query(None)?.into_keys();
        let keys = keys.filter(|key| Some(key) >= from && to.is_none_or(|to| key < to));
        Ok(Reply::Keys(keys.collect()))
    }

    pub(super) fn nearest(&mut self, at: &[i16], count: u16) -> Result<Vec<Bytes>, Halt> {
        let [point, _] = Region::new(at, &[], &self.settings).corners();
        let answer = self.slot().handle.nearest(&point, count.into());
        let answer = answer.map_err(|error| self.halt(error))?;
        let contents = self.contents(self.selected);
        let distance_of = |region: &Region| region.distance(&point, &self.settings);
        checks::nearest(&answer, contents, count.into(), distance_of)?;
        Ok(Vec::from_iter(
            self.whole(answer)?.into_iter().map(|(_, (key, _))| key),
        ))
    }

    pub(super) fn region_of(&self, key: &Bytes) -> Region {
        match self.contents(self.selected).get(key) {
            Some(item) => item.region.clone(),
            None => Region::of_key(key, &self.settings),
        }
    }

    fn whole<T>(&self, answer: Answer<T>) -> Result<Vec<T>, Halt> {
        answer
            .error
            .map_or(Ok(answer.items), |error| Err(self.halt(error)))
    }
}
