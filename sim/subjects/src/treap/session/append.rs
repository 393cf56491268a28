//! `append_sorted`, which commits as it goes.

use std::collections::BTreeSet;

use treefall_core::{AnyOracle, Bytes, Check, Halt, Reply};

use super::{StepKind, TreapSession};
use crate::treap::{LastChange, Root};

impl TreapSession {
    pub(super) fn append(&mut self, count: u8, value: &Bytes) -> Result<Reply, Halt> {
        let volume = self.storage.volume.clone();
        let Some(volume) = volume.filter(|_| self.selected != Root::Snapshot) else {
            return Ok(Reply::Skipped);
        };
        self.persist()?;
        self.oracle.end_operation(true);
        let (root, seed) = (self.selected, self.settings.seed);
        let value = Some(value.clone()).filter(|_| !self.settings.structure.is_set());
        let value = value.unwrap_or_default();
        let last = self
            .entries()
            .keys()
            .next_back()
            .cloned()
            .unwrap_or_default();
        let keys = Vec::from_iter((1..=count).map(|byte| Bytes::from([&*last, &[byte]].concat())));

        // The state with each number of the new entries. Any may be committed.
        let mut states = vec![self.oracle.durable().clone()];
        for key in &keys {
            let mut state = states[states.len() - 1].clone();
            state.0[root as usize].put(key, value.clone(), None, seed);
            self.oracle.attempt(state.clone());
            states.push(state);
        }
        let len_before = self.entries().len() as u64;
        let added = |len: u64| len.saturating_sub(len_before).min(count.into()) as usize;
        let mut commits = BTreeSet::new();
        let mut note_commit = || {
            let roots = volume.roots().unwrap_or_default();
            commits.extend(roots.get(&root.to_string()).map(|it| added(it.entries())));
        };
        self.step_kind = StepKind::SeveralCommits;
        self.slot().last_change = LastChange::Changed([&[last][..], &keys].concat());
        let watched = keys.iter().inspect(|_| note_commit());
        let appended = self.writing(|this| this.slot().handle.append(watched, &value));
        note_commit();

        let held = added(self.slot().handle.size().0);
        self.oracle.live.0[root as usize].clone_from(&states[held].0[root as usize]);
        for &committed in &commits {
            let mut possible = states[committed..].to_vec();
            possible.rotate_left(1);
            self.oracle.acknowledge_one_of(possible);
        }
        appended?;
        let found = (held, commits.last().copied());
        let what = "the entries appended, and those committed";
        Check::Model.same(what, (keys.len(), Some(keys.len())), found)?;
        Ok(Reply::Count(count.into()))
    }
}
