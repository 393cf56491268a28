//! The harness as its users meet it: the binary, Plan files, and the library.

mod aim;
mod art;
mod bad_input;
mod browser;
mod campaigns;
#[cfg(unix)]
mod deaths;
mod diagnosis;
mod disks;
mod drivers;
mod errors;
#[cfg(recorder)]
mod files;
mod foreign;
mod output;
mod planted;
#[cfg(recorder)]
mod programs;
mod redb;
mod retries;
mod rich;
mod scenarios;
mod shards;
mod store_files;
mod support;
mod threads;
mod toy;
mod tutorial;
mod xtree;
