//! The operations that change nothing.

use treefall_core::{Bytes, Check, Halt, Reply, Residency};
use treefall_engine::Error;
use treefall_engine::art::{Art, Entry};

use super::ArtSession;
use crate::art::{Listing, Name, OpenListing, checks, model};

pub(super) fn name(entry: Result<Entry, Error>) -> Result<Name, Error> {
    entry.map(|entry| (entry.name().into(), entry.value().map(Bytes::from)))
}

pub(super) fn keys(names: Vec<Name>) -> Vec<Bytes> {
    names.into_iter().map(|(name, _)| name).collect()
}

impl ArtSession {
    pub(super) fn get(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let before = self.art().counters();
        let found = self.call(|art| art.get(&**key))?.map(Bytes::from);
        Check::Model.same("the value", self.oracle.live.get(key), found.as_ref())?;
        checks::counted_search(&self.survey, key, [before, self.art().counters()])?;
        Ok(Reply::Value(found))
    }

    pub(super) fn longest_prefix(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let found = self.call(|art| art.longest_prefix(&**key))?;
        let found = found.map(|(key, value)| (key.into(), value.into()));
        let what = "the longest prefix";
        Check::Model.same(what, &model::longest_prefix(&self.oracle.live, key), &found)?;
        Ok(Reply::Value(found.map(|(key, _)| key)))
    }

    pub(super) fn range(&mut self, from: Option<Bytes>, to: Option<Bytes>) -> Result<Reply, Halt> {
        let from = from.unwrap_or_default();
        let wanted = |(key, _): &Name| *key >= from && to.as_ref().is_none_or(|to| key < to);
        let found: Vec<_> = self.call(|art| {
            let names = art.range().start_at(&*from).into_iter().map(name);
            let ended = |(key, _): &Name| to.as_ref().is_some_and(|to| key >= to);
            names
                .take_while(|name| !name.as_ref().is_ok_and(ended))
                .collect()
        })?;
        let mut expected = model::listing(&self.oracle.live, &Listing::default());
        expected.retain(wanted);
        Check::Model.same_items("the range", &expected, &found)?;
        Ok(Reply::Keys(keys(found)))
    }

    pub(super) fn list(
        &mut self,
        listing: &Listing,
        expect: Option<Vec<Bytes>>,
    ) -> Result<Reply, Halt> {
        let found: Vec<_> = self.call(|art| {
            let mut range = art.range().prefix(&*listing.prefix);
            if let Some(after) = &listing.after {
                range = range.start_after(&**after);
            }
            if let Some(byte) = listing.delimiter() {
                range = range.delimiter(byte);
            }
            range.into_iter().map(name).collect()
        })?;
        let expected = model::listing(&self.oracle.live, listing);
        Check::Model.same_items("the listing", &expected, &found)?;
        let found = keys(found);
        if let Some(written) = expect {
            Check::Expectation.same_items("the listing", &written, &found)?;
        }
        Ok(Reply::Keys(found))
    }

    pub(super) fn advance(&mut self, count: u16) -> Result<Reply, Halt> {
        let open = self.listing.take();
        let start = || {
            (
                self.art().range().into_iter(),
                OpenListing::new(&self.oracle.live),
            )
        };
        let ((mut entries, mut promise), mut found) = (open.unwrap_or_else(start), Vec::new());
        for _ in 0..count {
            let next = self.call(|_| entries.next().map(name).transpose())?;
            promise.yielded(
                next.clone()
                    .map(|(key, value)| (key, value.unwrap_or_default())),
            )?;
            match next {
                Some((key, _)) => found.push(key),
                None => return Ok(Reply::Keys(found)),
            }
        }
        self.listing = Some((entries, promise));
        Ok(Reply::Keys(found))
    }

    pub(super) fn stats(&mut self) -> Result<Reply, Halt> {
        let stats = self.call(Art::stats)?;
        checks::reported_stats(&self.survey, &stats)?;
        Ok(Reply::Count(stats.frames.len() as u64))
    }

    pub(super) fn expect(
        &self,
        frames: Option<Vec<Bytes>>,
        dirty: Option<Vec<Bytes>>,
        evicted: Option<Vec<Bytes>>,
    ) -> Result<Reply, Halt> {
        for (what, written, only) in [
            ("the frames", frames, None),
            ("the dirty frames", dirty, Some(Residency::Dirty)),
            ("the evicted frames", evicted, Some(Residency::Evicted)),
        ] {
            if let Some(written) = written {
                let found = self
                    .survey
                    .paths(|residency| only.is_none_or(|only| only == residency));
                Check::Expectation.same_items(what, &written, &found)?;
            }
        }
        Ok(Reply::Done)
    }
}
