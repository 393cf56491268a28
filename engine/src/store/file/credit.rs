//! By how much a commit may make the store larger while the reserve is not whole.
//!
//! It may add what earlier commits have freed. Besides, the changes of a refused commit stay in their
//! tree, so a removal that follows is committed with them. Such a *retry* is known by adding less than
//! the refused commit, and may borrow from the reserve. No other may until that is paid back.

#[derive(Clone, Copy, Default)]
pub(super) struct Credit {
    /// What commits have freed, less what they have added, since the reserve was last whole.
    freed_bytes: u64,
    /// What a retry has added, less what commits have freed since.
    borrowed_bytes: u64,
    /// What the last commit lacked, if it was refused.
    refused_bytes: Option<u64>,
}

impl Credit {
    /// How much a commit adds beyond what it frees, and beyond this credit.
    pub(super) fn lacking_bytes(self, written_bytes: u64, garbage_bytes: u64) -> u64 {
        written_bytes.saturating_sub(self.freed_bytes + garbage_bytes)
    }

    pub(super) fn refuse(&mut self, lacking_bytes: u64) {
        self.refused_bytes = Some(lacking_bytes);
    }

    pub(super) fn is_retry(self, lacking_bytes: u64) -> bool {
        self.borrowed_bytes == 0 && self.refused_bytes.is_some_and(|it| lacking_bytes < it)
    }

    /// What is left after a commit, up to `freed_bytes_max`.
    pub(super) fn after(
        self,
        written_bytes: u64,
        garbage_bytes: u64,
        freed_bytes_max: u64,
    ) -> Self {
        let (owned, owed) = (
            self.freed_bytes + garbage_bytes,
            self.borrowed_bytes + written_bytes,
        );
        Self {
            freed_bytes: owned.saturating_sub(owed).min(freed_bytes_max),
            borrowed_bytes: owed.saturating_sub(owned),
            refused_bytes: None,
        }
    }
}
