//! One suite for each seam, which its real and its simulated implementations must pass alike.

mod file_store;
mod store;
mod vfs;
