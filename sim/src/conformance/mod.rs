//! One suite for each seam, which its real and its simulated implementations must pass alike.

mod store;
mod vfs;
