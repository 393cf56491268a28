// The simulated disk as a backend of redb 3 or later.

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        passed_on(self.0.metadata().map(|metadata| metadata.len()))
    }
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        passed_on(self.0.read_exact_at(out, offset))
    }
    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        passed_on(self.0.set_len(len))
    }
    fn sync_data(&self) -> Result<(), BackendError> {
        passed_on(self.0.sync_data())
    }
    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        passed_on(self.0.write_all_at(data, offset))
    }
}

fn configure(transaction: &mut WriteTransaction, mode: Mode) -> Result<(), EngineError> {
    match mode {
        Mode::Lazy => transaction.set_durability(redb::Durability::None).map_err(|error| format!("{error:?}"))?,
        Mode::OnePhase => {}
        Mode::TwoPhase => transaction.set_two_phase_commit(true),
        Mode::QuickRepair => transaction.set_quick_repair(true),
    }
    Ok(())
}
