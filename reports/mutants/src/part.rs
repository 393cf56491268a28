//! The parts that are measured: the source of each, and the subjects that run it.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Part {
    FileStore,
    ArtLog,
    Masstree,
    Xtree,
    Treap,
}

impl Part {
    /// Whether it has this file of `engine/src`. An `inspect.rs` is the harness's window.
    pub fn has(self, file: &str) -> bool {
        let starts: &[&str] = match self {
            Self::FileStore => &["store/file/"],
            Self::ArtLog => &["art/log/", "art/recovery.rs"],
            Self::Masstree => &[
                "masstree/inner.rs",
                "masstree/leaf.rs",
                "masstree/scan.rs",
                "masstree/tree/find.rs",
                "masstree/tree/split.rs",
                "masstree/version.rs",
            ],
            Self::Xtree => &["xtree/durable/"],
            Self::Treap => &["treap/"],
        };
        starts.iter().any(|start| file.starts_with(start)) && !file.ends_with("inspect.rs")
    }

    pub fn subjects(self) -> &'static [&'static str] {
        match self {
            Self::FileStore => &["treap-file", "art"],
            Self::ArtLog => &["art", "art-threads"],
            Self::Masstree => &["masstree"],
            Self::Xtree => &["xtree"],
            Self::Treap => &["treap", "treap-threads"],
        }
    }
}
