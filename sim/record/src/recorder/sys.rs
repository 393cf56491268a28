//! The system calls that `std` has nothing for.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use libc::{c_int, c_uint, c_void, sock_filter};

use treefall_disk::model::Owner;

use super::arch::{NativeRegisters, Registers};
use super::leftovers::Ipc;

/// The set of registers that has the number of the call.
#[cfg(target_arch = "aarch64")]
const NT_ARM_SYSTEM_CALL: c_int = 0x404;

/// A thread's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tid(pub libc::pid_t);

/// Why a thread has come to the tracer's notice.
pub(super) enum Stop {
    Ended(ExitStatus),
    /// The filter has stopped it ahead of a call.
    Entering,
    Leaving,
    /// The thread has called `exec`. It had this id before that.
    Executed(Tid),
    /// It has started this thread or process, which may not run until much later.
    Spawned(Tid),
    /// It is to be given this signal.
    Signalled(c_int),
    /// It has been stopped, as by Ctrl-Z.
    Suspended,
    Other,
}

#[derive(Clone, Copy)]
pub(super) enum Resume {
    Freely,
    UntilLeaving,
    WithSignal(c_int),
    /// It stays suspended until it is sent `SIGCONT`.
    OnceContinued,
}

pub(super) fn checked(result: libc::c_long) -> io::Result<libc::c_long> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

/// # Safety
/// Where `request` takes `data` for a pointer, it must point to what that expects.
unsafe fn ptrace(request: c_uint, Tid(tid): Tid, data: usize) -> io::Result<()> {
    // SAFETY: the caller vouches for `data`, and no request that is made here uses the address.
    checked(unsafe { libc::syscall(libc::SYS_ptrace, request, tid, 0usize, data) }).map(drop)
}

fn wait_for(pid: libc::pid_t, options: c_int) -> io::Result<(Tid, c_int)> {
    let mut status = 0;
    loop {
        // SAFETY: `status` outlives the call.
        match checked(unsafe { libc::waitpid(pid, &mut status, options) }.into()) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(|tid| (Tid(tid as libc::pid_t), status)),
        }
    }
}

const OPTIONS: c_int = libc::PTRACE_O_TRACESYSGOOD
    | libc::PTRACE_O_TRACESECCOMP
    | libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACEEXEC
    | libc::PTRACE_O_EXITKILL;

/// Puts this process in a session of its own, and under `filter`. It neither allocates nor locks.
///
/// Until it has a tracer, each call that the filter stops fails.
pub(super) fn confine(filter: &[sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_ptr().cast_mut(),
    };
    // Without the flag, some kernels also slow the program down to guard it from speculation.
    let (mode, flags) = (
        libc::SECCOMP_SET_MODE_FILTER,
        libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW,
    );
    // SAFETY: `program` and its instructions outlive the call that reads them.
    unsafe {
        libc::setsid();
        checked(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize).into())?;
        checked(libc::syscall(
            libc::SYS_seccomp,
            mode,
            flags,
            &raw const program,
        ))
        .map(drop)
    }
}

/// Makes this thread the tracer of a process that descends from this one, or else kills that.
pub(super) fn adopt(process: Tid) -> io::Result<Tid> {
    // SAFETY: the request takes no pointer.
    let seized = unsafe { ptrace(libc::PTRACE_SEIZE as c_uint, process, OPTIONS as usize) };
    (seized.map(|()| process)).inspect_err(|_| process.signal(libc::SIGKILL))
}

/// A campaign's processes ignore requests to stop, on which a program may rely to end a child of its own.
pub(super) fn heed_signals() {
    for signal in crate::os::REQUESTS_TO_STOP {
        // SAFETY: the action is no handler.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// What [`wait`] found.
pub(super) enum Waited {
    Stop(Tid, Stop),
    NothingYet,
    NobodyLeft,
}

/// The next stop of any thread that this one traces.
pub(super) fn wait(blocks: bool) -> Waited {
    let options = libc::__WALL | libc::__WNOTHREAD | if blocks { 0 } else { libc::WNOHANG };
    match wait_for(-1, options) {
        Ok((Tid(0), _)) => Waited::NothingYet,
        Ok((tid, status)) => Waited::Stop(tid, stop_of(tid, status)),
        Err(_) => Waited::NobodyLeft,
    }
}

fn stop_of(tid: Tid, status: c_int) -> Stop {
    match (libc::WSTOPSIG(status), status >> 16) {
        _ if !libc::WIFSTOPPED(status) => Stop::Ended(ExitStatus::from_raw(status)),
        (_, libc::PTRACE_EVENT_SECCOMP) => Stop::Entering,
        (_, libc::PTRACE_EVENT_EXEC) => Stop::Executed(named_in_event(tid)),
        (_, libc::PTRACE_EVENT_CLONE | libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK) => {
            Stop::Spawned(named_in_event(tid))
        }
        (signal, libc::PTRACE_EVENT_STOP) if signal != libc::SIGTRAP => Stop::Suspended,
        (signal, 0) if signal == libc::SIGTRAP | 0x80 => Stop::Leaving,
        (signal, 0) => Stop::Signalled(signal),
        _ => Stop::Other,
    }
}

/// The thread that the event at which `tid` has stopped tells of, or `tid` itself if that has been killed.
fn named_in_event(tid: Tid) -> Tid {
    let mut named = tid.0 as libc::c_ulong;
    let request = libc::PTRACE_GETEVENTMSG as c_uint;
    // SAFETY: it writes one `c_ulong`.
    let _ = unsafe { ptrace(request, tid, (&raw mut named).expose_provenance()) };
    Tid(named as libc::pid_t)
}

/// A thread can be killed at any time, which makes these fail. Its end is then reported as any is.
impl Tid {
    /// Stands for the calling thread, in system calls that take a thread id.
    pub(super) const CALLER: Self = Self(0);

    /// Waits for it alone. `None` if it is no child of this process.
    pub(super) fn next_stop(self) -> Option<Stop> {
        wait_for(self.0, libc::__WALL)
            .ok()
            .map(|(tid, status)| stop_of(tid, status))
    }

    /// As [`next_stop`](Self::next_stop), but it leaves the thread's end for [`wait`] to report.
    pub(super) fn next_stop_unless_ended(self) -> Option<Stop> {
        let options = libc::WEXITED | libc::WSTOPPED | libc::WNOWAIT | libc::__WALL;
        // SAFETY: zeros are a valid description, and the call writes one.
        let code = unsafe {
            let mut child: libc::siginfo_t = std::mem::zeroed();
            libc::waitid(libc::P_PID, self.0 as libc::id_t, &mut child, options);
            child.si_code
        };
        (code == libc::CLD_TRAPPED).then(|| self.next_stop())?
    }

    /// How this untraced child has ended, if it has. It can still be waited for, so its id stays its own.
    pub(crate) fn status(self) -> Option<ExitStatus> {
        let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
        // SAFETY: zeros are a valid description, the call writes one, and one of a child has a status.
        unsafe {
            let mut child: libc::siginfo_t = std::mem::zeroed();
            libc::waitid(libc::P_PID, self.0 as libc::id_t, &mut child, options);
            let shift = if child.si_code == libc::CLD_EXITED {
                8
            } else {
                0
            };
            (child.si_pid() != 0).then(|| ExitStatus::from_raw(child.si_status() << shift))
        }
    }

    pub(super) fn signal(self, signal: c_int) {
        if self.0 > 0 {
            // SAFETY: it takes no pointer, and a positive id names one process.
            unsafe { libc::kill(self.0, signal) };
        }
    }

    pub(super) fn resume(self, how: Resume) {
        let (request, signal) = match how {
            Resume::Freely => (libc::PTRACE_CONT, 0),
            Resume::UntilLeaving => (libc::PTRACE_SYSCALL, 0),
            Resume::WithSignal(signal) => (libc::PTRACE_CONT, signal),
            Resume::OnceContinued => (libc::PTRACE_LISTEN, 0),
        };
        // SAFETY: none of these takes a pointer.
        let _ = unsafe { ptrace(request as c_uint, self, signal as usize) };
    }

    /// Reads or writes one set of its registers, and returns how many bytes that has.
    fn transfer<T: Copy>(self, request: c_uint, set: c_int, registers: &mut T) -> Option<usize> {
        let mut span = libc::iovec {
            iov_base: std::ptr::from_mut(registers).cast(),
            iov_len: size_of::<T>(),
        };
        // SAFETY: the kernel keeps within the span, and a set of registers is integers, for which any bytes are valid.
        checked(unsafe {
            libc::syscall(
                libc::SYS_ptrace,
                request,
                self.0,
                set as usize,
                &raw mut span,
            )
        })
        .ok()?;
        Some(span.iov_len)
    }

    pub(super) fn registers(self) -> Option<Registers> {
        // SAFETY: zeros are valid registers.
        let mut native: NativeRegisters = unsafe { std::mem::zeroed() };
        let size = self.transfer(
            libc::PTRACE_GETREGSET as c_uint,
            libc::NT_PRSTATUS,
            &mut native,
        )?;
        Some(Registers {
            native,
            is_native: size == size_of_val(&native),
            is_skipped: false,
        })
    }

    pub(super) fn set_registers(self, registers: &Registers) {
        let request = libc::PTRACE_SETREGSET as c_uint;
        self.transfer(request, libc::NT_PRSTATUS, &mut registers.to_native());
        #[cfg(target_arch = "aarch64")]
        if registers.is_skipped {
            self.transfer(request, NT_ARM_SYSTEM_CALL, &mut -1i32);
        }
    }

    /// A container's profile may allow `ptrace` and refuse the calls that copy memory. A tracer can use this instead.
    fn memory_file(self) -> Option<File> {
        let is_refused = !matches!(
            io::Error::last_os_error().raw_os_error(),
            Some(libc::EFAULT | libc::ESRCH)
        );
        is_refused
            .then(|| {
                File::options()
                    .read(true)
                    .write(true)
                    .open(format!("/proc/{}/mem", self.0))
            })?
            .ok()
    }

    pub(super) fn has_no_file_size_limit(self) -> bool {
        let mut limit = libc::rlimit {
            rlim_cur: 0,
            rlim_max: 0,
        };
        // SAFETY: it sets no limit, and writes one `rlimit`.
        unsafe { libc::prlimit(self.0, libc::RLIMIT_FSIZE, std::ptr::null(), &mut limit) };
        limit.rlim_cur == libc::RLIM_INFINITY
    }

    pub(super) fn write_memory(self, address: u64, bytes: &[u8]) {
        let span = |start: *mut c_void| libc::iovec {
            iov_base: start,
            iov_len: bytes.len(),
        };
        let (local, remote) = (
            span(bytes.as_ptr().cast_mut().cast()),
            span(address as *mut c_void),
        );
        // SAFETY: it reads within `bytes`, and the other address is not one of this process.
        if unsafe { libc::process_vm_writev(self.0, &local, 1, &remote, 1, 0) } < 0 {
            self.memory_file()
                .inspect(|it| _ = it.write_at(bytes, address));
        }
    }

    /// For a thread that is about to get `SIGSEGV`. If `is_chosen` holds for the address, the signal is
    /// described as a `SIGBUS` there, which leaves no core file. Returns whether so.
    pub(super) fn describe_as_bus_error(self, is_chosen: impl Fn(u64) -> bool) -> bool {
        // SAFETY: zeros are a valid description of a signal. Each request reads or writes one, that of a
        // fault has an address, and `prlimit` reads one limit.
        unsafe {
            let mut signal: libc::siginfo_t = std::mem::zeroed();
            let _ = ptrace(
                libc::PTRACE_GETSIGINFO as c_uint,
                self,
                (&raw mut signal).expose_provenance(),
            );
            if signal.si_code <= 0 || !is_chosen(signal.si_addr() as u64) {
                return false;
            }
            (signal.si_signo, signal.si_code) = (libc::SIGBUS, libc::BUS_ADRERR);
            let none = libc::rlimit {
                rlim_cur: 0,
                rlim_max: 0,
            };
            libc::prlimit(self.0, libc::RLIMIT_CORE, &none, std::ptr::null_mut());
            ptrace(
                libc::PTRACE_SETSIGINFO as c_uint,
                self,
                (&raw const signal).expose_provenance(),
            )
            .is_ok()
        }
    }

    /// Reads its memory, as far as that is mapped, and returns how far that was.
    pub(super) fn read_memory(self, address: u64, buffer: &mut [u8]) -> usize {
        let span = |start: *mut c_void| libc::iovec {
            iov_base: start,
            iov_len: buffer.len(),
        };
        let remote = span(address as *mut c_void);
        let local = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            ..remote
        };
        // SAFETY: it writes within `buffer`, and the other address is not one of this process.
        let count = unsafe { libc::process_vm_readv(self.0, &local, 1, &remote, 1, 0) };
        usize::try_from(count)
            .ok()
            .or_else(|| self.memory_file()?.read_at(buffer, address).ok())
            .unwrap_or(0)
    }
}

/// The processors that a thread may run on.
#[derive(Clone, Copy)]
pub(super) struct Cores(libc::cpu_set_t);

impl Cores {
    /// Those of this thread.
    pub(super) fn allowed() -> Option<Self> {
        let mut cores = Self::none();
        // SAFETY: it writes one set.
        let read = unsafe { libc::sched_getaffinity(0, size_of_val(&cores.0), &mut cores.0) };
        (read == 0).then_some(cores)
    }

    fn none() -> Self {
        // SAFETY: zeros are an empty set.
        Self(unsafe { std::mem::zeroed() })
    }

    /// Each core as a set of one, with its number, starting from the core that this thread is on.
    pub(super) fn each(&self) -> impl Iterator<Item = (usize, Self)> {
        const COUNT: usize = libc::CPU_SETSIZE as usize;
        // SAFETY: it takes no pointer.
        let current = usize::try_from(unsafe { libc::sched_getcpu() }).unwrap_or(0);
        (current..current + COUNT).filter_map(|number| {
            let (number, mut core) = (number % COUNT, Self::none());
            // SAFETY: the number is within both sets.
            unsafe {
                libc::CPU_SET(number, &mut core.0);
                libc::CPU_ISSET(number, &self.0).then_some((number, core))
            }
        })
    }

    /// Keeps `thread` to them. If that fails, it only runs more slowly.
    pub(super) fn confine(&self, thread: Tid) {
        // SAFETY: it reads one set.
        unsafe { libc::sched_setaffinity(thread.0, size_of_val(&self.0), &self.0) };
    }
}

/// The stretches of `file` that are not holes.
pub(super) fn data_in(file: &File, length: u64) -> Vec<Range<u64>> {
    // SAFETY: it takes no pointer.
    let seek =
        |from: u64, what| checked(unsafe { libc::lseek(file.as_raw_fd(), from as i64, what) });
    let (mut stretches, mut end) = (Vec::new(), 0);
    while end < length {
        let start = match seek(end, libc::SEEK_DATA) {
            Err(error) if error.raw_os_error() == Some(libc::ENXIO) => break,
            start => start.map_or(end, |start| start as u64),
        };
        end = seek(start, libc::SEEK_HOLE).map_or(length, |end| (end as u64).max(start + 1));
        stretches.push(start..end.min(length));
    }
    stretches
}

/// Binds a TCP port for a moment, and never listens on it. Unlike `std`, it does not share the port with
/// connections that are closing.
pub(super) fn try_port(port: u16) -> io::Result<()> {
    // SAFETY: the new descriptor has no other owner, zeros are a valid address, and `bind` reads one.
    unsafe {
        let socket =
            checked(libc::socket(libc::AF_INET, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0).into())?;
        let socket = OwnedFd::from_raw_fd(socket as c_int);
        let address = libc::sockaddr_in {
            sin_family: libc::AF_INET as libc::sa_family_t,
            sin_port: port.to_be(),
            sin_addr: libc::in_addr {
                s_addr: libc::INADDR_LOOPBACK.to_be(),
            },
            ..std::mem::zeroed()
        };
        let length = size_of_val(&address) as libc::socklen_t;
        checked(libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length).into())
            .map(drop)
    }
}

/// Returns whether it was removed.
pub(super) fn remove_ipc(kind: Ipc, id: c_int) -> bool {
    // SAFETY: this command reads no further argument.
    0 == unsafe {
        match kind {
            Ipc::Memory => libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut()),
            Ipc::Semaphores => libc::semctl(id, 0, libc::IPC_RMID),
            Ipc::Queue => libc::msgctl(id, libc::IPC_RMID, std::ptr::null_mut()),
        }
    }
}

/// The size of a page of memory, which on ARM can be larger than a page of the model.
pub(super) fn memory_page_bytes() -> u64 {
    // SAFETY: it takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

/// The user and the group of this process.
pub(crate) fn own_owner() -> Owner {
    // SAFETY: neither call takes a pointer.
    let (user, group) = unsafe { (libc::geteuid(), libc::getegid()) };
    Owner { user, group }
}
