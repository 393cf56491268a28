//! SQLite, with a rollback journal and with a write-ahead log.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Params};
use treefall::{Atomicity, Client, Engine, Entries, Promises, SavepointScope, Settings, Snapshot};

use crate::batched::{CLIENTS, LARGE_KEYS, Result, SECTOR_BYTES};

const MAIN: &str = "entries";
const COLUMNS: &str = "(key primary key, value)";
const WITHIN: &str = "key >= ?1 and (?2 is null or key < ?2)";

pub struct Sqlite {
    connection: Connection,
    file: PathBuf,
    table: String,
    /// The statement that gives another connection the same durability.
    durability: String,
}

/// With a journal a reader would hold up the writer, so only this has snapshots.
pub fn with_log(promises: Promises) -> Promises {
    let logged = promises.setting("journal_mode", ["wal"]);
    logged.setting("synchronous", ["full"]).snapshots(true)
}

impl Sqlite {
    fn connect(&self) -> Result<Self> {
        Ok(Self {
            connection: Connection::open(&self.file)?,
            file: self.file.clone(),
            table: self.table.clone(),
            durability: self.durability.clone(),
        })
    }

    fn change(&self, statement: &str, arguments: impl Params) -> Result<()> {
        if self.connection.is_autocommit() {
            self.connection.execute_batch("begin")?;
        }
        (self.connection.prepare_cached(statement)?).execute(arguments)?;
        Ok(())
    }

    fn end(&self, how: &str) -> Result<()> {
        match self.connection.is_autocommit() {
            true => Ok(()),
            false => Ok(self.connection.execute_batch(how)?),
        }
    }
}

impl Snapshot for Sqlite {
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let query = format!("select value from {} where key = ?", self.table);
        let mut query = self.connection.prepare_cached(&query)?;
        Ok(query.query_row([key], |row| row.get(0)).optional()?)
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries> {
        let query = format!("select * from {} where {WITHIN} order by key", self.table);
        let mut query = self.connection.prepare_cached(&query)?;
        let rows = query.query_map((from, to), |row| row.try_into())?;
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }
}

impl Client for Sqlite {
    fn write(&mut self, entries: &[(&[u8], Option<&[u8]>)]) -> Result<()> {
        self.connection.execute_batch("begin immediate")?;
        let written = entries.iter().try_for_each(|&(key, value)| match value {
            Some(value) => self.put(key, value),
            None => self.delete(key),
        });
        // A transaction that stayed open would hold up the others.
        written
            .and_then(|()| self.end("commit"))
            .inspect_err(|_| drop(self.end("rollback")))
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Snapshot::get(self, key)
    }
}

impl Engine<Path> for Sqlite {
    const NAME: &'static str = "sqlite-journal";

    fn promises() -> Promises {
        Promises::new(Atomicity::Batches)
            .atomic_write_unit(SECTOR_BYTES)
            .safe_creation(true)
            .commit_retries(false)
            .aborts(true)
            .maintenance(&["vacuum"])
            .tables(&["red", "blue"])
            .table_changes(true)
            .range_deletes(true)
            .inverted_bounds(true)
            .savepoints(SavepointScope::Transaction)
            .large_states(LARGE_KEYS)
            .clients(CLIENTS)
            .setting("page_size", [1024, 512, 4096])
            .setting("journal_mode", ["delete"])
            .setting("synchronous", ["extra"])
    }

    fn open_with_settings(folder: &Path, settings: &Settings) -> Result<Self> {
        let (file, table) = (folder.join("db"), MAIN.to_owned());
        let connection = Connection::open(&file)?;
        for name in ["page_size", "journal_mode", "synchronous"] {
            let pragma = format!("pragma {name} = {}", settings.get::<String>(name)?);
            // `execute_batch` would stop at the first row, and miss an error in changing the mode.
            let mut pragma = connection.prepare(&pragma)?;
            pragma.query_map([], |_| Ok(()))?.try_for_each(|row| row)?;
        }
        connection.execute_batch("pragma cache_size = 20; pragma wal_autocheckpoint = 20")?;
        connection.execute_batch(&format!("create table if not exists {MAIN} {COLUMNS}"))?;
        let durability = format!(
            "pragma synchronous = {}",
            settings.get::<String>("synchronous")?
        );
        Ok(Self {
            connection,
            file,
            table,
            durability,
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.change(
            &format!("replace into {} values (?, ?)", self.table),
            [key, value],
        )
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.change(&format!("delete from {} where key = ?", self.table), [key])
    }

    fn delete_range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<()> {
        self.change(
            &format!("delete from {} where {WITHIN}", self.table),
            (from, to),
        )
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Snapshot::get(self, key)
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries> {
        Snapshot::range(self, from, to)
    }

    fn commit(&mut self) -> Result<()> {
        self.end("commit")
    }

    fn abort(&mut self) -> Result<()> {
        self.end("rollback")
    }

    fn maintain(&mut self, task: &str) -> Result<()> {
        self.end("commit")?;
        Ok(self.connection.execute_batch(task)?)
    }

    fn select_table(&mut self, table: Option<&str>) -> Result<()> {
        self.table = table.unwrap_or(MAIN).to_owned();
        Ok(())
    }

    fn create_table(&mut self, table: &str) -> Result<()> {
        self.change(&format!("create table {table} {COLUMNS}"), [])
    }

    fn clear_table(&mut self, table: &str) -> Result<()> {
        self.change(&format!("delete from {table}"), [])
    }

    fn drop_table(&mut self, table: &str) -> Result<()> {
        self.change(&format!("drop table {table}"), [])
    }

    fn list_tables(&mut self) -> Result<Vec<String>> {
        let query = "select name from sqlite_schema where type = 'table' and name != ?";
        let mut query = self.connection.prepare_cached(query)?;
        let names = query.query_map([MAIN], |row| row.get(0))?;
        Ok(names.collect::<rusqlite::Result<_>>()?)
    }

    fn open_snapshot(&mut self) -> Result<Box<dyn Snapshot>> {
        let mut reader = self.connect()?;
        reader.connection.execute_batch("begin")?;
        // A transaction takes its snapshot with its first read.
        Snapshot::get(&mut reader, b"")?;
        Ok(Box::new(reader))
    }

    fn client(&mut self) -> Result<Box<dyn Client>> {
        let client = self.connect()?;
        // On a busy machine a writer can wait longer than the default five seconds for its turn.
        client.connection.busy_timeout(Duration::from_secs(600))?;
        client.connection.execute_batch(&self.durability)?;
        client
            .connection
            .execute_batch("pragma wal_autocheckpoint = 20")?;
        Ok(Box::new(client))
    }

    fn set_savepoint(&mut self, id: u32) -> Result<()> {
        self.change(&format!("savepoint s{id}"), [])
    }

    fn restore_savepoint(&mut self, id: u32) -> Result<()> {
        self.change(&format!("rollback to s{id}"), [])
    }

    fn release_savepoint(&mut self, id: u32) -> Result<()> {
        self.change(&format!("release s{id}"), [])
    }
}
