//! redb under Treefall, through its public `StorageBackend`.
//!
//! ```sh
//! cargo run --release --example redb -- run --subject redb-4.1 --keep-going --time 60s
//! cargo run --release --example redb -- run --subject redb-5
//! ```

mod releases;

fn main() -> std::process::ExitCode {
    treefall::main(releases::subjects())
}
