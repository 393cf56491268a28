//! The `treefall` command.

fn main() -> std::process::ExitCode {
    treefall::main(treefall::subjects())
}
