//! `SimDisk` beside turmoil's simulated file system.

use std::cell::Cell;
use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use anyhow::{Result, anyhow, ensure};
use treefall::disk::{File, SimDisk};
use turmoil::fs::shim::std::fs::OpenOptions;

use crate::costs::timed;

const PAGE_BYTES: usize = 4096;
const PAGES: u64 = 256;
const PAIRS: u64 = 100_000;

/// The nanoseconds for a write and a read.
fn time(
    write: impl Fn(&[u8], u64) -> io::Result<()>,
    read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    sync: impl Fn() -> io::Result<()>,
) -> Result<f64> {
    let (mut written, mut found) = ([0; PAGE_BYTES], [0; PAGE_BYTES]);
    timed(PAIRS as usize, || {
        for number in 0..PAIRS {
            let offset = number * 37 % PAGES * PAGE_BYTES as u64;
            written[..8].copy_from_slice(&number.to_le_bytes());
            write(&written, offset)?;
            read(&mut found, offset)?;
            ensure!(found[..8] == written[..8], "a read is wrong");
            if number % 8 == 7 {
                sync()?;
            }
        }
        Ok(())
    })
}

pub fn ours() -> Result<f64> {
    let disk = SimDisk::new();
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .open(&disk, "file")?;
    time(
        |bytes, offset| file.write_all_at(bytes, offset),
        |bytes, offset| file.read_exact_at(bytes, offset),
        || file.sync_data(),
    )
}

pub fn turmoil() -> Result<f64> {
    let (mut simulation, cost) = (turmoil::Builder::new().build(), Rc::new(Cell::new(0.0)));
    let result = Rc::clone(&cost);
    simulation.client("client", async move {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .open("/file")?;
        result.set(time(
            |bytes, offset| file.write_all_at(bytes, offset),
            |bytes, offset| file.read_exact_at(bytes, offset),
            || file.sync_data(),
        )?);
        Ok(())
    });
    simulation.run().map_err(|error| anyhow!("{error}"))?;
    Ok(cost.get())
}
