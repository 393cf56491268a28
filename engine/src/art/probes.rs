//! The rare states of a radix tree that a campaign ought to reach.

use super::frame::Kind;
use crate::hooks::{Hooks, probes};

probes! {
    NODE16_GROWN = "grew-to-node16",
    NODE48_GROWN = "grew-to-node48",
    NODE256_GROWN = "grew-to-node256",
    NODE16_SHRUNK = "shrank-from-node16",
    NODE48_SHRUNK = "shrank-from-node48",
    NODE256_SHRUNK = "shrank-from-node256",
    LINK_SPLIT = "link-prefix-split",
    COLLAPSED_ONTO_LINK = "collapsed-onto-link",
    FRAME_SPILLED = "frame-spilled",
    LINKS_SPILLED = "frame-spilled-with-links",
    FRAME_OVERSIZE = "frame-oversize",
    FRAME_FREED = "frame-freed",
    FRAMES_FREED_IN_CASCADE = "frames-freed-in-cascade",
    FRAME_MERGED = "frame-merged",
    FRAME_EVICTED = "frame-evicted",
    FRAME_RELOADED = "frame-reloaded",
    OUTLINE_ANSWERED = "outline-answered",
    OUTLINE_LED_ON = "outline-led-to-child",
    BATCH_REFUSED_MIDWAY = "batch-refused-midway",
    CHECKPOINT_FOR_MEMORY = "checkpoint-for-memory",
    CHECKPOINT_FOR_LOG = "checkpoint-for-log",
    CHECKPOINT_IN_REPLAY = "checkpoint-in-replay",
    CHECKPOINT_FOR_ROOM = "checkpoint-for-room",
    LOG_KEPT_AT_OPEN = "log-kept-at-open",
    LOG_HEADER_MENDED = "torn-log-header-mended",
    APPEND_TAKEN_BACK = "append-taken-back",
    BUFFER_KEPT = "log-buffer-outlived-error",
    TORN_TAIL_CUT = "torn-tail-cut",
    RECORD_SKIPPED = "checkpointed-record-skipped",
    RENAME_REPLAYED = "rename-replayed",
}

#[inline]
pub(super) fn grown(hooks: &Hooks, to: Kind) {
    match to {
        Kind::Node16 => hooks.reach(NODE16_GROWN),
        Kind::Node48 => hooks.reach(NODE48_GROWN),
        Kind::Node256 => hooks.reach(NODE256_GROWN),
        _ => {}
    }
}

#[inline]
pub(super) fn shrunk(hooks: &Hooks, from: Kind) {
    match from {
        Kind::Node16 => hooks.reach(NODE16_SHRUNK),
        Kind::Node48 => hooks.reach(NODE48_SHRUNK),
        Kind::Node256 => hooks.reach(NODE256_SHRUNK),
        _ => {}
    }
}
