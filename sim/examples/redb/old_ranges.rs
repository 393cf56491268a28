// What the adapter needs of every release before redb 5.

fn compact(database: &mut Database) -> Result<bool, redb::CompactionError> {
    database.compact()
}

macro_rules! ranged {
    ($table:ident.retain_in($bounds:expr, $keep:expr)) => {
        $table.retain_in::<&[u8], _>($bounds, $keep)
    };
    ($table:ident.$range_or_range_owned:ident($bounds:expr)) => {
        $table.range::<&[u8]>($bounds)
    };
}
