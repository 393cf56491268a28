//! The rules of ext4, with its default options. It has [a journal](super::journal), and one thing more:
//!
//! - A length enters the journal when the write is sent to the disk, not when it has arrived. So an
//!   append can leave zeros in place of any of its pages.
//!
//! Renaming a file over another starts to write the file out, and does not wait for that. It makes a
//! loss rarer, and rules none out.

use super::{UnsyncedChange, journal};
use crate::contents::Tick;
use crate::names::FileId;
use crate::operation::Scope;
use crate::state::DiskState;

pub(super) fn constrain_edits(edits: &mut [UnsyncedChange]) {
    journal::constrain_edits(edits);
}

impl DiskState {
    pub(super) fn sync_on_ext4(&mut self, id: FileId, scope: &Scope, until: Tick) {
        self.keep_positions_in_plans(id, scope);
        self.commit_journal_for(id, scope, until);
    }

    /// A Plan's list of fates counts as if a sync with anything to write committed the whole journal,
    /// and with it each file that has replaced another. What a sync really leaves of those is listed last.
    fn keep_positions_in_plans(&mut self, id: FileId, scope: &Scope) {
        let has_edits = self.files[&id].contents.unsynced().next().is_some();
        if !(has_edits && *scope == Scope::All
            || self.last_in_journal(id, scope, self.tick).is_some())
        {
            return;
        }
        for (tick, replacement) in self.names.list_all_last() {
            if let Some(file) = self.files.get_mut(&replacement) {
                file.contents.list_last(|change| change.tick < tick);
            }
        }
        for id in &self.journalled {
            if let Some(file) = self.files.get_mut(id) {
                file.contents
                    .list_last(|change| change.edit.span().is_none());
            }
        }
    }
}
