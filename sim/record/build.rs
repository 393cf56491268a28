//! Sets `cfg(recorder)` if the target has a recorder. The crates above this one learn it from here.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let target =
        ["OS", "ARCH", "POINTER_WIDTH"].map(|it| env::var(format!("CARGO_CFG_TARGET_{it}")));
    if target.map(Result::unwrap_or_default) == ["linux", "x86_64", "64"] {
        println!("cargo::rustc-cfg=recorder");
        println!("cargo::metadata=available=1");
    }
}
