//! The two releases of redb.

use treefall::Subject;

/// For each release: on the simulated disk, the same with all its promises, and on real files.
pub fn subjects() -> Vec<Subject> {
    [v4::subjects("redb-4.1"), v5::subjects("redb-5")].concat()
}

mod v4 {
    use redb4 as redb;

    include!("v3.rs");
}

mod v5 {
    use redb5 as redb;

    include!("v5.rs");
}
