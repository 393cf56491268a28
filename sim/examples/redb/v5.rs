// What the adapter needs of redb 5.

use redb::{BackendError, ReadableDatabase};

fn passed_on<T>(result: std::io::Result<T>) -> Result<T, BackendError> {
    Ok(result?)
}

fn compact(database: &mut Database) -> Result<bool, redb::CompactionError> {
    database.compact(redb::CompactionMode::Balanced)
}

macro_rules! ranged {
    ($call:expr) => {
        $call
    };
}

include!("backend.rs");
include!("adapter.rs");
