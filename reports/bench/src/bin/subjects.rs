//! The built-in subjects, for the benchmark to time. They need the harness's build of the engines,
//! which Cargo would otherwise give to every other row too.
//!
//! `time FILE` prints the nanoseconds that a Plan runs for. Anything else is the `treefall` command,
//! and then prints its peak memory in bytes.

#[path = "../memory.rs"]
mod memory;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use treefall::Plan;

fn main() -> Result<ExitCode> {
    let arguments = Vec::from_iter(std::env::args_os());
    if let [_, verb, file] = &arguments[..]
        && verb == "time"
    {
        let (plan, start) = (Plan::load(file, &treefall::subjects())?, Instant::now());
        plan.run()?;
        println!("{}", start.elapsed().as_nanos());
        return Ok(ExitCode::SUCCESS);
    }
    let code = treefall::main(treefall::subjects());
    println!("{}", memory::peak_resident_bytes()?);
    Ok(code)
}
