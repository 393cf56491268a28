//! The whole tree as plain data, read without loading anything into the engine.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use treefall_core::oracle::picture::Item;
use treefall_core::{Bytes, Check, Picture, Residency, Violation};
use treefall_engine::art::{Art, Counts};
use treefall_engine::harness::art::{self as inspect, FrameView, Kind, LinkView};
use treefall_engine::store::ObjectId;

use super::Image;

#[derive(Clone, Debug, Default)]
pub(super) struct Survey {
    /// In the order of their paths.
    pub frames: Vec<Frame>,
    /// In the order in which a walk meets them.
    pub entries: Vec<(Bytes, Bytes)>,
    /// What the engine's root object reaches in the store.
    pub checkpointed: Rc<BTreeSet<ObjectId>>,
    pub claims: Claims,
}

/// What the engine's own accounts say.
#[derive(Clone, Debug, Default)]
pub(super) struct Claims {
    pub keys: u64,
    pub garbage: Vec<ObjectId>,
    pub queued: Vec<ObjectId>,
    pub frames_in_memory: usize,
    pub clean_bytes: u64,
    pub dirty_bytes: u64,
    /// The object and the weight of each outline.
    pub outlines: Vec<(ObjectId, u64)>,
    pub log_bytes: u64,
    pub memory_bytes: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Frame {
    pub path: Bytes,
    pub parent: Option<usize>,
    pub object: Option<ObjectId>,
    pub residency: Residency,
    /// It is clean, and yet differs from its object.
    pub strays: bool,
    /// In key order, each ahead of its children.
    pub nodes: Vec<Node>,
    /// What the engine says of it.
    pub counts: Counts,
    pub weight: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Node {
    pub kind: Kind,
    pub level: usize,
    pub prefix_bytes: usize,
    pub value_bytes: Option<usize>,
    /// What its header says.
    pub children: usize,
}

impl Claims {
    pub(super) fn outline_bytes(&self) -> u64 {
        self.outlines.iter().map(|(_, weight)| weight).sum()
    }
}

/// One checkpoint's frames, decoded.
#[derive(Default)]
pub(super) struct Checkpoint {
    frames: BTreeMap<ObjectId, FrameView>,
    ids: Rc<BTreeSet<ObjectId>>,
}

impl Checkpoint {
    /// `no-dangling`: all that `root` reaches is in the image, once, and decodes.
    pub(super) fn read(image: &Image, root: Option<ObjectId>) -> Result<Self, Violation> {
        let (mut frames, mut pending) = (BTreeMap::new(), Vec::from_iter(root));
        while let Some(id) = pending.pop() {
            let fails = |cause, flaw: &str| {
                Check::NoDangling.fails(cause, format!("the checkpoint reaches object {id}{flaw}"))
            };
            let bytes = image.objects.get(&id);
            let bytes = bytes.ok_or_else(|| fails("missing frame", ", which does not exist"))?;
            let frame = FrameView::decode(id, bytes, 0);
            let frame = frame.map_err(|it| fails("unreadable frame", &format!(", but {it}")))?;
            pending.extend(frame.nodes().filter_map(|(_, link)| link?.object));
            if frames.insert(id, frame).is_some() {
                return Err(fails("shared frame", " twice"));
            }
        }
        let ids = Rc::new(frames.keys().copied().collect());
        Ok(Self { frames, ids })
    }
}

/// What is still to be walked, last first.
enum Pending {
    Entry(Bytes, Bytes),
    Frame(LinkView, Bytes, Option<usize>),
}

impl Survey {
    pub(super) fn of(
        art: &Art,
        tree: inspect::TreeView,
        checkpoint: &Checkpoint,
    ) -> Result<Self, Violation> {
        let mut survey = Self {
            checkpointed: Rc::clone(&checkpoint.ids),
            claims: Claims {
                keys: art.len(),
                garbage: tree.garbage,
                queued: tree.queued,
                frames_in_memory: tree.frames,
                clean_bytes: tree.clean_bytes,
                dirty_bytes: tree.dirty_bytes,
                outlines: tree.outlines,
                log_bytes: tree.log_bytes,
                memory_bytes: art.counters().memory_bytes,
            },
            ..Self::default()
        };
        let mut pending = vec![Pending::Frame(tree.root, Bytes::default(), None)];
        while let Some(next) = pending.pop() {
            let (link, path, parent) = match next {
                Pending::Frame(link, path, parent) => (link, path, parent),
                Pending::Entry(key, value) => {
                    survey.entries.push((key, value));
                    continue;
                }
            };
            let resident = inspect::resident(art, link);
            let stored = link.object.and_then(|id| checkpoint.frames.get(&id));
            let Some(view) = resident.as_ref().or(stored) else {
                let message =
                    format!("the frame at {path} is neither in memory nor in the checkpoint");
                return Err(Check::NoDangling.fails("link to nothing", message));
            };
            let residency = match &resident {
                None => Residency::Evicted,
                Some(view) if view.dirty => Residency::Dirty,
                Some(_) => Residency::Resident,
            };
            let first = pending.len();
            let nodes = walk(view, &path, survey.frames.len(), &mut pending);
            pending[first..].reverse();
            survey.frames.push(Frame {
                strays: residency == Residency::Resident && !is_as_stored(view, stored),
                path,
                parent,
                object: link.object,
                residency,
                nodes,
                counts: view.counts(),
                weight: view.weight(),
            });
        }
        Ok(survey)
    }

    pub(super) fn paths(&self, wanted: impl Fn(Residency) -> bool) -> Vec<Bytes> {
        let frames = self.frames.iter().filter(|frame| wanted(frame.residency));
        frames.map(|frame| frame.path.clone()).collect()
    }

    pub(super) fn picture(&self) -> Picture {
        let frames = self.frames.iter().map(|frame| Item {
            name: match frame.object {
                Some(id) => format!("{} #{id}", frame.path),
                None => frame.path.to_string(),
            },
            contents: format!(
                "{} keys and {} links in {} bytes",
                frame.counts.keys, frame.counts.links, frame.counts.live_bytes
            ),
            state: format!("{} frames", frame.residency),
        });
        let garbage = self.claims.garbage.iter().map(|id| Item {
            name: format!("#{id}"),
            contents: "a frame that was emptied or merged".to_owned(),
            state: "freed by the next checkpoint".to_owned(),
        });
        frames.chain(garbage).collect()
    }
}

/// The nodes of one frame. Its entries and children go to `found`, in key order.
fn walk(view: &FrameView, path: &[u8], index: usize, found: &mut Vec<Pending>) -> Vec<Node> {
    // The length of the key at the end of each node above.
    let (mut key, mut lengths) = (path.to_vec(), vec![path.len()]);
    let nodes = view.nodes().map(|(node, link)| {
        lengths.truncate(node.level + 1);
        key.truncate(lengths[node.level]);
        key.extend(node.byte);
        key.extend_from_slice(node.prefix);
        lengths.push(key.len());
        found.extend(
            node.value
                .map(|value| Pending::Entry(key[..].into(), value.into())),
        );
        found.extend(link.map(|link| Pending::Frame(link, key[..].into(), Some(index))));
        Node {
            kind: node.kind,
            level: node.level,
            prefix_bytes: node.prefix.len(),
            value_bytes: node.value.map(<[u8]>::len),
            children: node.children,
        }
    });
    nodes.collect()
}

fn is_as_stored(view: &FrameView, stored: Option<&FrameView>) -> bool {
    let plain = |(node, link): (_, Option<LinkView>)| (node, link.map(|link| link.object));
    let stored = stored.into_iter().flat_map(FrameView::nodes);
    view.nodes().map(plain).eq(stored.map(plain))
}
