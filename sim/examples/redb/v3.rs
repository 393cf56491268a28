// What the adapter needs of redb 3 and 4.

use std::io::Error as BackendError;

use redb::ReadableDatabase;

fn passed_on<T>(result: std::io::Result<T>) -> Result<T, BackendError> {
    result
}

include!("old_ranges.rs");
include!("backend.rs");
include!("adapter.rs");
