//! The harness as its users meet it: the binary, Plan files, and the library.

mod art;
mod bad_input;
mod browser;
mod campaigns;
mod drivers;
mod foreign;
mod planted;
mod redb;
mod scenarios;
mod shards;
mod store_files;
mod support;
mod threads;
mod toy;
mod xtree;
