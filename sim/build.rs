//! Says whether the target has a recorder, and lists the scenarios, so that the binary carries them
//! and works in any directory.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let variable = |name| PathBuf::from(env::var_os(name).expect("Cargo sets it"));
    if env::var_os("DEP_TREEFALL_RECORDER_AVAILABLE").is_some() {
        println!("cargo::rustc-cfg=recorder");
    }
    // A package has its own copy, by way of a link that a checkout on Windows may not follow.
    let package = variable("CARGO_MANIFEST_DIR");
    let own = package.join("scenarios");
    let root = if own.is_dir() {
        own
    } else {
        package.join("../scenarios")
    };
    println!("cargo::rerun-if-changed={}", root.display());
    let mut entries = String::new();
    list(&root, "", &mut entries)?;
    fs::write(
        variable("OUT_DIR").join("scenarios.rs"),
        format!("&[{entries}]"),
    )
}

fn list(folder: &Path, prefix: &str, entries: &mut String) -> io::Result<()> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        let name = format!("{prefix}{}", path.file_name().unwrap_or_default().display());
        if path.is_dir() && !["programs", "regressions"].contains(&&*name) {
            list(&path, &format!("{name}/"), entries)?;
        } else if name.ends_with(".toml") {
            *entries += &format!("({name:?}, include_str!({path:?})),");
        }
    }
    Ok(())
}
