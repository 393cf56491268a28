//! Loopback ports for a command's servers, which no other command under way has.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use super::sys;

const PORTS_EACH: u16 = 10;
/// Linux gives connections the ports from 32,768 on.
const PORTS: Range<u16> = 20_000..32_760;

/// A child that starts while a port is being tried would hold on to that port for a moment.
static PROBING: RwLock<()> = RwLock::new(());

pub struct Ports {
    pub first: u16,
    /// A socket whose abstract name claims the ports among all runs on this machine. It carries no data.
    _claim: Option<UnixDatagram>,
}

pub(super) fn pause_probing() -> RwLockReadGuard<'static, ()> {
    PROBING.read().unwrap_or_else(PoisonError::into_inner)
}

impl Ports {
    /// Each claim goes on from the last, since a port stays busy for a while after its server has ended.
    pub(crate) fn claim() -> io::Result<Self> {
        static TURN: AtomicU32 = AtomicU32::new(0);
        let blocks = u32::from((PORTS.end - PORTS.start) / PORTS_EACH);
        let _alone = PROBING.write().unwrap_or_else(PoisonError::into_inner);
        let is_busy = |error: &io::Error| error.kind() == ErrorKind::AddrInUse;
        let claim = |_| {
            let turn = TURN
                .fetch_add(1, Relaxed)
                .wrapping_add(std::process::id().wrapping_mul(97));
            let first = PORTS.start + (turn % blocks) as u16 * PORTS_EACH;
            let name = SocketAddr::from_abstract_name(format!("treefall-port-{first}"));
            let claim = name.and_then(|name| UnixDatagram::bind_addr(&name));
            let mut ports = first..first + PORTS_EACH;
            let is_taken = claim.as_ref().is_err_and(is_busy)
                || ports.any(|it| sys::try_port(it).as_ref().is_err_and(is_busy));
            (!is_taken).then(|| Self {
                first,
                _claim: claim.ok(),
            })
        };
        let none = || {
            io::Error::other(format!(
                "no {PORTS_EACH} ports in a row are free among {PORTS:?}"
            ))
        };
        (0..blocks).find_map(claim).ok_or_else(none)
    }
}
