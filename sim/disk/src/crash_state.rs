//! What a crash leaves: a folder, and what the run had printed.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use crate::path::Name;
use crate::tree::{Node, Tree};

/// What the run had told the world by the time of a crash.
#[derive(Clone, Default)]
pub struct RunOutput {
    /// All that it ever printed, and how much of that it had.
    pub output: Arc<[u8]>,
    pub printed: usize,
    pub status: Option<i32>,
}

impl RunOutput {
    pub fn new(output: &[u8], status: Option<i32>) -> Self {
        Self {
            output: output.into(),
            printed: output.len(),
            status,
        }
    }

    pub fn output(&self) -> &[u8] {
        &self.output[..self.printed]
    }
}

/// A state to be checked.
#[derive(Clone, Default)]
pub struct CrashState {
    /// What is the same in every state of one recording, and so costs nothing from one to the next.
    pub fixed: Arc<Tree>,
    /// The rest. It has the directories above what it holds, and every file of several names.
    pub varying: Tree,
    pub said: RunOutput,
}

impl CrashState {
    pub fn whole(varying: Tree, said: RunOutput) -> Self {
        Self {
            fixed: Arc::default(),
            varying,
            said,
        }
    }

    pub fn get(&self, name: &Name) -> Option<&Node> {
        self.varying.0.get(name).or_else(|| self.fixed.0.get(name))
    }

    pub fn tree(&self) -> Tree {
        let nodes = self.fixed.0.iter().chain(&self.varying.0);
        Tree(
            nodes
                .map(|(name, node)| (name.clone(), node.clone()))
                .collect(),
        )
    }

    /// Equal for equal states of one recording. A check that is no command hears nothing.
    pub fn digest(&self, sees_output: bool) -> u128 {
        let RunOutput {
            printed, status, ..
        } = self.said;
        let said = [printed as u128, status.map_or(0, |it| it as u128 + 1)]
            .map(|it| it * u128::from(sees_output));
        xxh3_128(
            [self.varying.digest(), said[0], said[1]]
                .map(u128::to_le_bytes)
                .as_flattened(),
        )
    }
}
