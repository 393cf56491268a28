//! Three older lines of redb, by the adapter of the example, so that `build.sh` can choose their releases.

use treefall::{Error, Promises, SavepointScope, Subject};

pub fn subjects() -> Result<Vec<Subject>, Error> {
    let mut subjects = v2::subjects("redb-2");
    // With every promise, the other bugs of an old release end most seeds before its space is measured.
    let measured = |promises: Promises| {
        let calm = promises.io_errors(false).lazy_commits(false);
        calm.maintenance(&[]).space_when_empty(v2::PAGES_WHEN_EMPTY)
    };
    let tables = |it| measured(it).tables(&["other", "multi"]).table_changes(true);
    let savepoints = |it| measured(it).savepoints(SavepointScope::Session);
    subjects.push(subjects[0].variant("redb-2-tables", tables)?);
    subjects.push(subjects[0].variant("redb-2-savepoints", savepoints)?);
    Ok([subjects, v3::subjects("redb-3"), v4::subjects("redb-4")].concat())
}

mod v2 {
    use std::io;

    use redb::Durability;
    use redb2 as redb;

    impl redb::StorageBackend for Backend {
        fn len(&self) -> io::Result<u64> {
            self.0.metadata().map(|metadata| metadata.len())
        }
        fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
            let mut bytes = vec![0; length];
            self.0.read_exact_at(&mut bytes, offset).map(|()| bytes)
        }
        fn set_len(&self, length: u64) -> io::Result<()> {
            self.0.set_len(length)
        }
        fn sync_data(&self, _eventual: bool) -> io::Result<()> {
            self.0.sync_data()
        }
        fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
            self.0.write_all_at(data, offset)
        }
    }

    #[allow(deprecated, reason = "the oldest releases have only `Paranoid`")]
    fn configure(transaction: &mut WriteTransaction, mode: Mode) -> Result<(), EngineError> {
        transaction.set_durability(match mode {
            Mode::Lazy => Durability::None,
            Mode::OnePhase => Durability::Immediate,
            Mode::TwoPhase | Mode::QuickRepair => Durability::Paranoid,
        });
        Ok(())
    }

    include!("../../../sim/examples/redb/old_ranges.rs");
    include!("../../../sim/examples/redb/adapter.rs");
}

mod v3 {
    use redb3 as redb;

    include!("../../../sim/examples/redb/v3.rs");
}

mod v4 {
    use redb4 as redb;

    include!("../../../sim/examples/redb/v3.rs");
}
