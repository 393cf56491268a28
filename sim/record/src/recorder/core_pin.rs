//! Keeps a run, its tracer and a program of one thread on one core.
//!
//! They take turns and never work at once. To wake the next on another core takes longer than most of
//! its turns do. A program with threads is left to use every core, since its races may need that.

use std::marker::PhantomData;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use super::sys::{Cores, Tid};

/// While it is held, the thread that took it stays on its core, as do the threads that this starts.
pub(super) struct CorePin {
    pub core: Cores,
    /// Where the thread could run before.
    pub anywhere: Cores,
    /// A socket whose abstract name claims the core among all runs on this machine. It carries no data.
    _claim: UnixDatagram,
    _stays_with_its_thread: PhantomData<*const ()>,
}

impl CorePin {
    /// `None` if other runs, of this campaign or of any other, have all the cores.
    pub(super) fn take() -> Option<Self> {
        let anywhere = Cores::allowed()?;
        let (_claim, core) = anywhere.each().find_map(|(number, core)| {
            let name = SocketAddr::from_abstract_name(format!("treefall-core-{number}")).ok()?;
            Some((UnixDatagram::bind_addr(&name).ok()?, core))
        })?;
        core.confine(Tid::CALLER);
        Some(Self {
            core,
            anywhere,
            _claim,
            _stays_with_its_thread: PhantomData,
        })
    }
}

impl Drop for CorePin {
    fn drop(&mut self) {
        self.anywhere.confine(Tid::CALLER);
    }
}
