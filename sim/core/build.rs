//! Sets `cfg(recorder)` if the target has a recorder.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var_os("DEP_TREEFALL_RECORDER_AVAILABLE").is_some() {
        println!("cargo::rustc-cfg=recorder");
    }
}
