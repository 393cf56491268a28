//! What ext4 and XFS have in common.
//!
//! - Changes of names, lengths and modes go through one journal, and survive in their order.
//! - An overwrite goes to its place at any time. A write that takes new blocks, or makes its file
//!   longer, enters the journal when the cache writes it out. So it needs the changes before it, and
//!   those after it do not need it.
//! - A sync commits the journal as far as the last change of its own file, and no further. The times
//!   of a file do not count, since a write need not change them.

use super::{Shape, UnsyncedChange};
use crate::contents::{Change, Tick};
use crate::event::Verb;
use crate::names::{FileId, Kind};
use crate::operation::Scope;
use crate::state::{DiskState, File};

/// `edits` are those of one file.
pub(super) fn constrain_edits(edits: &mut [UnsyncedChange]) {
    for edit in edits {
        edit.is_ordered = true;
        if let Shape::Write(write) = &mut edit.shape {
            write.paged_from = write.in_place_until;
            write.can_hide |= write.grew() && write.span.start < write.in_place_until;
        }
    }
}

impl DiskState {
    pub(super) fn commit_journal_for(&mut self, id: FileId, scope: &Scope, until: Tick) {
        let Some(last) = self.last_in_journal(id, scope, until) else {
            return;
        };
        self.names.land(|relink| relink.event.tick <= last);
        let files = &mut self.files;
        self.journalled.retain(|id| {
            let is_journalled = |change: &Change| change.edit.span().is_none();
            files.get_mut(id).is_some_and(|File { contents, .. }| {
                contents.land(|change| change.tick <= last && is_journalled(change));
                contents.unsynced().any(is_journalled)
            })
        });
    }

    /// The last change that a sync of `id` has to wait for the journal for.
    pub(super) fn last_in_journal(&self, id: FileId, scope: &Scope, until: Tick) -> Option<Tick> {
        let File { contents, kind, .. } = &self.files[&id];
        let takes_names = *scope == Scope::All || *kind == Kind::Directory;
        let edits = (contents.unsynced()).filter(|it| it.is_in(scope) && !it.is_overwrite());
        let relinks = self.names.unsynced().iter();
        let relinks =
            relinks.filter(|it| it.touches(id) && (takes_names || it.event.call == Verb::Create));
        (edits
            .map(|it| it.tick)
            .chain(relinks.map(|it| it.event.tick)))
        .filter(|&tick| tick <= until)
        .max()
    }
}
