mod faults;
#[cfg(feature = "engines")]
mod file_store;
