//! Listing within one frame.
//!
//! A scan remembers only the least name that it has yet to yield, never a place in a frame. So no
//! edit between two visits can make it repeat a name or pass one over.

use std::cmp::Ordering;

use super::node::{Children, Node};
use super::{Frame, Kind, Link};
use crate::art::Entry;

/// A visit ends early once it has copied this much.
const CHUNK_BYTES_MAX: usize = 256 << 10;

/// One stretch of a listing.
pub(in crate::art) struct Scan<'a> {
    pub prefix: &'a [u8],
    pub delimiter: Option<u8>,
    /// The least name that is wanted. It is not less than `prefix`.
    pub from: Vec<u8>,
    /// The path of the frame that is being visited.
    pub path: Vec<u8>,
    pub entries: Vec<Entry>,
    pub entries_max: usize,
    /// The bytes in `entries`.
    pub bytes: usize,
}

/// Why a visit to a frame ended.
pub(in crate::art) enum Stop {
    /// The frame has nothing more.
    Exhausted,
    /// The next names are beyond this link, whose path is now the scan's.
    Link(Link),
    /// The scan has as much as it wants.
    Full,
    /// No later name can have the prefix.
    End,
}

/// What to do after looking at a node.
enum Next<'a> {
    Skip,
    Enter(Children<'a>),
    Stop(Stop),
}

impl Scan<'_> {
    /// Moves past every name that starts with the path. Returns whether there is any such place.
    pub(in crate::art) fn pass_path(&mut self) -> bool {
        let Some(last) = self.path.iter().rposition(|&byte| byte != 0xff) else {
            return false;
        };
        self.from.clear();
        self.from.extend_from_slice(&self.path[..=last]);
        self.from[last] += 1;
        true
    }

    /// Keeps `entry`, whose name is the path.
    fn push<'a>(&mut self, entry: Entry) -> Option<Next<'a>> {
        let is_key = entry.value().is_some();
        self.bytes += self.path.len() + entry.value().map_or(0, <[u8]>::len);
        self.entries.push(entry);
        if self.entries.len() < self.entries_max && self.bytes < CHUNK_BYTES_MAX {
            return None;
        }
        if is_key {
            self.from.clone_from(&self.path);
            self.from.push(0);
        } else if !self.pass_path() {
            return Some(Next::Stop(Stop::End));
        }
        Some(Next::Stop(Stop::Full))
    }
}

impl Frame {
    /// Adds to `scan` the names in this frame, up to the first link that may have any.
    pub(in crate::art) fn scan(&self, scan: &mut Scan<'_>) -> Stop {
        let Some(root) = self.root else {
            return Stop::Exhausted;
        };
        let mut above: Vec<(Children<'_>, usize)> = Vec::with_capacity(8);
        let (mut node, mut examined, mut seeking) = (self.node(root), 0, true);
        loop {
            scan.path.extend_from_slice(node.prefix());
            match self.examine(node, examined, &mut seeking, scan) {
                Next::Skip => {}
                Next::Enter(children) => above.push((children, scan.path.len())),
                Next::Stop(stop) => return stop,
            }
            loop {
                let Some((children, depth)) = above.last_mut() else {
                    return Stop::Exhausted;
                };
                if let Some(child) = children.next() {
                    scan.path.truncate(*depth);
                    scan.path.push(child.byte);
                    (node, examined) = (self.node(child.at), *depth);
                    break;
                }
                above.pop();
            }
        }
    }

    /// Looks at the node whose prefix ends the path, of which the first `examined` bytes hold no
    /// news. While `seeking`, those bytes are also the first of `from`.
    #[inline]
    fn examine<'a>(
        &self,
        node: Node<'a>,
        examined: usize,
        seeking: &mut bool,
        scan: &mut Scan<'_>,
    ) -> Next<'a> {
        let was_seeking = *seeking;
        if was_seeking {
            match compare_overlap(&scan.path, &scan.from, examined) {
                Ordering::Less => return Next::Skip,
                Ordering::Equal if scan.path.len() < scan.from.len() => {}
                _ => *seeking = false,
            }
        }
        if compare_overlap(&scan.path, scan.prefix, examined).is_ne() {
            return Next::Stop(Stop::End);
        }
        let start = examined.max(scan.prefix.len());
        if let Some(delimiter) = scan.delimiter
            && let Some(tail) = scan.path.get(start..)
            && let Some(place) = tail.iter().position(|&byte| byte == delimiter)
        {
            // No subtree is empty, so the name is known without going any deeper.
            scan.path.truncate(start + place + 1);
            if was_seeking && scan.path < scan.from {
                return Next::Skip;
            }
            return scan
                .push(Entry::CommonPrefix(scan.path.clone()))
                .unwrap_or(Next::Skip);
        }
        if node.kind() == Kind::Link {
            if !*seeking {
                scan.from.clone_from(&scan.path);
            }
            return Next::Stop(Stop::Link(self.link(node)));
        }
        if *seeking {
            return Next::Enter(node.children_from(scan.from[scan.path.len()]));
        }
        if let Some(value) = node.value() {
            let (key, value) = (scan.path.clone(), value.to_vec());
            if let Some(stop) = scan.push(Entry::Key { key, value }) {
                return stop;
            }
        }
        match node.kind() {
            Kind::Leaf => Next::Skip,
            _ => Next::Enter(node.children()),
        }
    }
}

/// Compares two strings from `start` to the end of the shorter.
#[inline]
fn compare_overlap(a: &[u8], b: &[u8], start: usize) -> Ordering {
    let end = a.len().min(b.len());
    match start < end {
        true => a[start..end].cmp(&b[start..end]),
        false => Ordering::Equal,
    }
}
