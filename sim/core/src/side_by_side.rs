//! A list of jobs, on several threads.

use std::sync::{Mutex, PoisonError};
use std::{panic, thread};

/// Calls `work` with a worker's index and each of `jobs`, and returns the results in the order of the
/// jobs. None begins after an error.
pub(super) fn side_by_side<J, R: Send, E: Send>(
    worker_count: usize,
    jobs: impl Iterator<Item = J> + Send,
    work: impl Fn(usize, J) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let jobs = Mutex::new(Some(jobs.fuse().enumerate()));
    let queue = || jobs.lock().unwrap_or_else(PoisonError::into_inner);
    let next = || queue().as_mut()?.next();
    let worker = |index| {
        let results = std::iter::from_fn(next).map(|(turn, job)| Ok((turn, work(index, job)?)));
        results
            .collect::<Result<Vec<_>, E>>()
            .inspect_err(|_| *queue() = None)
    };
    let shares = thread::scope(|scope| {
        let threads =
            Vec::from_iter((1..worker_count).map(|index| scope.spawn(move || worker(index))));
        let joined = threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|it| panic::resume_unwind(it)));
        [worker(0)]
            .into_iter()
            .chain(joined)
            .collect::<Result<Vec<_>, E>>()
    });
    let mut results = Vec::from_iter(shares?.into_iter().flatten());
    results.sort_by_key(|(turn, _)| *turn);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
