//! Who may do what with a file.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mode {
    pub bits: u32,
    /// `None` for a file of the user who runs Treefall.
    pub owner: Option<Owner>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner {
    pub user: u32,
    pub group: u32,
}

impl Mode {
    pub(super) const FILE: Self = Self::of(0o644);
    pub(super) const DIRECTORY: Self = Self::of(0o755);

    /// With the permission bits of `mode`.
    pub const fn of(mode: u32) -> Self {
        Self {
            bits: mode & 0o7777,
            owner: None,
        }
    }
}
