//! The `treefall` command.

fn main() -> std::process::ExitCode {
    #[cfg(feature = "engines")]
    let subjects = treefall::subjects();
    #[cfg(not(feature = "engines"))]
    let subjects = [];
    treefall::main(subjects)
}
