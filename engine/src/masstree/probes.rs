//! The rare states of a MassTree that a campaign ought to reach.

crate::hooks::probes! {
    INNER_SPLIT = "inner-node-split",
    SPLIT_INSIDE_SLICE = "split-inside-a-slice",
    SPLIT_MOVED = "split-moved-to-keep-a-slice",
    LAYERS_CREATED = "layers-created-in-a-chain",
    LAYERS_COLLECTED = "layers-collected-in-cascade",
    MERGED_LEFT = "leaf-merged-left",
    MERGED_RIGHT = "leaf-merged-right",
    INNER_REMOVED = "inner-node-removed",
    ROOT_COLLAPSED = "root-collapsed",
    SIBLING_CHASED = "sibling-chased",
    READ_REPEATED = "read-repeated",
    MET_REMOVED_NODE = "met-a-removed-node",
    MET_COLLECTED_LAYER = "met-a-collected-layer",
    LOCK_LOST = "leaf-changed-before-the-lock",
    PARENT_CHANGED = "parent-changed-before-the-lock",
    REFILLED = "empty-leaf-refilled",
}
