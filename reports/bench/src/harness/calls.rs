//! One sequence of calls, as a Plan and as plain calls on an engine.

use anyhow::Result;
use redb::{ReadableTable, TableDefinition};
use serde_bytes::ByteBuf;
use treefall::Plan;
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::PersistentTreapMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::costs::timed;

/// About as many as an ordinary seed has.
const KEYS: u64 = 40;
pub const STEPS: usize = 20_000;

enum Call {
    Put(String, String),
    Get(String),
    Delete(String),
    Commit,
}

fn calls() -> Vec<Call> {
    let call = |number: usize| {
        let hash = xxh3_64(&number.to_le_bytes());
        let key = format!("key {}", (hash >> 8) % KEYS);
        match hash % 10 {
            0..4 => Call::Put(key, format!("value {number}")),
            4..7 => Call::Get(key),
            7..9 => Call::Delete(key),
            _ => Call::Commit,
        }
    };
    (0..STEPS).map(call).collect()
}

pub fn plan(subject: &str) -> String {
    let step = |call: Call| match call {
        Call::Put(key, value) => format!("{{ op = 'put', key = '{key}', value = '{value}' }},\n"),
        Call::Get(key) => format!("{{ op = 'get', key = '{key}' }},\n"),
        Call::Delete(key) => format!("{{ op = 'delete', key = '{key}' }},\n"),
        Call::Commit => "{ op = 'commit' },\n".to_owned(),
    };
    let steps = String::from_iter(calls().into_iter().map(step));
    format!("version = 1\nsubject = '{subject}'\nsteps = [\n{steps}]\n")
}

pub fn treap_unchecked() -> Result<f64> {
    let (calls, map) = (calls(), PersistentTreapMap::with_store(MemoryStore::new())?);
    let bytes = |text: &str| ByteBuf::from(text);
    let make = |call: &Call| match call {
        Call::Put(key, value) => map.insert(bytes(key), bytes(value)).map(drop),
        Call::Get(key) => map.get(serde_bytes::Bytes::new(key.as_bytes())).map(drop),
        Call::Delete(key) => map
            .remove(serde_bytes::Bytes::new(key.as_bytes()))
            .map(drop),
        Call::Commit => map.persist(),
    };
    timed(STEPS, || Ok(calls.iter().try_for_each(make)?))
}

/// `occasion` says when the whole contents are compared.
pub fn redb_checked(occasion: &str) -> Result<f64> {
    let text = plan("redb") + &format!("settings.compare-after = '{occasion}'");
    let plan = Plan::parse(&text, &adapter::subjects("redb"))?;
    timed(STEPS, || Ok(plan.run()?))
}

/// As the adapter makes them: with its size of cache, and with the table opened for each call.
pub fn redb_unchecked() -> Result<f64> {
    const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("entries");
    let (calls, backend) = (calls(), redb::backends::InMemoryBackend::new());
    let mut builder = redb::Builder::new();
    let database = builder
        .set_cache_size(64 << 10)
        .create_with_backend(backend)?;
    timed(STEPS, || {
        let mut transaction = database.begin_write()?;
        for call in &calls {
            match call {
                Call::Put(key, value) => {
                    (transaction.open_table(TABLE)?).insert(key.as_bytes(), value.as_bytes())?;
                }
                Call::Get(key) => drop(transaction.open_table(TABLE)?.get(key.as_bytes())?),
                Call::Delete(key) => drop(transaction.open_table(TABLE)?.remove(key.as_bytes())?),
                Call::Commit => {
                    transaction.commit()?;
                    transaction = database.begin_write()?;
                }
            }
        }
        Ok(())
    })
}

/// The example's adapter.
mod adapter {
    include!("../../../../sim/examples/redb/v5.rs");
}
