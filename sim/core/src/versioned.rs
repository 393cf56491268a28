//! Reading the JSON files that carry a version.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use treefall_disk::Error;

/// Reads a `what` of any version up to `latest`.
pub fn from_json<T: DeserializeOwned>(json: &[u8], what: &str, latest: u32) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let malformed = |error| Error::new(format!("this is not {what}: {error}"));
    let Versioned { version } = serde_json::from_slice(json).map_err(malformed)?;
    if !(1..=latest).contains(&version) {
        let cause = format!("it has version {version}; this release reads {latest}");
        return Err(Error::new(cause));
    }
    serde_json::from_slice(json).map_err(malformed)
}
