//! Packet sockets (packet(7)).

use std::ffi::c_int;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::{fs, io, mem};

use libc::{SOL_PACKET, sock_filter};
use nix::sys::socket::{getsockopt, sockopt};

use crate::Tap;
use crate::filter::{finish, if_equal, load, program};

#[derive(Debug)]
pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// A socket that receives nothing until it is bound.
    pub fn new() -> io::Result<Self> {
        // SAFETY: nothing else has the new descriptor.
        unsafe { Self::own(libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0)) }
    }

    /// Another descriptor for someone else's socket.
    pub fn duplicate(fd: RawFd) -> io::Result<Self> {
        // SAFETY: the kernel checks `fd`, and nothing else has the new descriptor.
        unsafe { Self::own(libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0)) }
    }

    /// # Safety
    /// `fd` is an error, or an open descriptor that has no owner.
    unsafe fn own(fd: RawFd) -> io::Result<Self> {
        // SAFETY: as the caller promises.
        succeeded(fd).map(|fd| Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Binds it to every protocol of the interface with this index, or with 0, of all interfaces.
    pub fn bind(&self, interface: c_int) -> io::Result<()> {
        const FAMILY: u16 = 17;
        const EVERY_PROTOCOL: u16 = 3;
        let address = libc::sockaddr_ll {
            sll_family: FAMILY,
            sll_protocol: EVERY_PROTOCOL.to_be(),
            sll_ifindex: interface,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the kernel only reads the address, within its length.
        succeeded(unsafe { libc::bind(self.fd(), (&raw const address).cast(), len_of(&address)) }).map(drop)
    }

    /// Makes it drop every frame.
    pub fn mute(&self) -> io::Result<()> {
        self.set_filter(&mut [finish(0)])
    }

    /// Makes it take the frames that `tap` says. On a loopback each both leaves and arrives, and is taken once.
    pub fn listen(&self, interface: c_int, tap: Tap) -> io::Result<()> {
        if tap.promiscuous && interface != 0 {
            // A membership ends with its socket, however the process ends.
            let membership = libc::packet_mreq {
                mr_ifindex: interface,
                mr_type: libc::PACKET_MR_PROMISC.try_into().unwrap_or_default(),
                mr_alen: 0,
                mr_address: [0; 8],
            };
            self.set(SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &membership)?;
        }
        let ancillary = |field: c_int| load((libc::SKF_AD_OFF + field).cast_unsigned());
        self.set_filter(&mut [
            ancillary(libc::SKF_AD_PKTTYPE),
            if_equal(libc::PACKET_OUTGOING.into(), 1),
            finish(u32::MAX),
            ancillary(libc::SKF_AD_HATYPE),
            if_equal(libc::ARPHRD_LOOPBACK.into(), 1),
            finish(if tap.outgoing { u32::MAX } else { 0 }),
            finish(0),
        ])
    }

    fn set_filter(&self, filter: &mut [sock_filter]) -> io::Result<()> {
        self.set(libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program(filter))
    }

    /// The frames that found its ring full since the last call.
    pub fn take_drops(&self) -> u64 {
        let stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        get_option(self.fd(), SOL_PACKET, libc::PACKET_STATISTICS, stats)
            .map_or(0, |stats| stats.tp_drops.into())
    }

    /// An interface that goes down leaves an error on its sockets, which would fail their next send.
    pub fn clear_error(&self) {
        let _ = getsockopt(&self.0, sockopt::SocketError);
    }

    pub fn set<T>(&self, level: c_int, name: c_int, value: &T) -> io::Result<()> {
        // SAFETY: the kernel only reads the value, within its length.
        succeeded(unsafe {
            libc::setsockopt(self.fd(), level, name, (&raw const *value).cast(), len_of(value))
        })
        .map(drop)
    }
}

/// Reads a socket's option over `value`, which must be plain integers.
pub fn get_option<T: Copy>(fd: RawFd, level: c_int, name: c_int, mut value: T) -> io::Result<T> {
    let mut len = len_of(&value);
    // SAFETY: the kernel checks `fd` and writes at most `len` bytes, and every caller's type is plain integers.
    succeeded(unsafe { libc::getsockopt(fd, level, name, (&raw mut value).cast(), &mut len) })?;
    Ok(value)
}

/// The process's open descriptors.
pub fn descriptors() -> io::Result<impl Iterator<Item = RawFd>> {
    Ok(fs::read_dir("/proc/self/fd")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()))
}

/// Has the kernel spread flows over the sockets, in a group whose ID it picks. They can never be bound anew.
pub fn join_fanout(sockets: &[PacketSocket]) -> io::Result<()> {
    let mut group = (libc::PACKET_FANOUT_HASH | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
    for socket in sockets.iter().filter(|_| sockets.len() > 1) {
        socket.set(SOL_PACKET, libc::PACKET_FANOUT, &group)?;
        group = libc::PACKET_FANOUT_HASH << 16
            | get_option(socket.fd(), SOL_PACKET, libc::PACKET_FANOUT, 0u32)? & 0xffff;
    }
    Ok(())
}

/// The index of the interface that `fd` is bound to, if it is a packet socket: -1 once that has been deleted.
pub fn bound_interface(fd: RawFd) -> Option<c_int> {
    // SAFETY: the struct has only integers, the kernel checks `fd`, and it writes at most `len` bytes.
    let address = unsafe {
        let mut address: libc::sockaddr_ll = mem::zeroed();
        let mut len = len_of(&address);
        succeeded(libc::getsockname(fd, (&raw mut address).cast(), &mut len)).ok()?;
        address
    };
    (c_int::from(address.sll_family) == libc::AF_PACKET).then_some(address.sll_ifindex)
}

fn len_of<T>(value: &T) -> libc::socklen_t {
    size_of_val(value).try_into().unwrap_or(0)
}

pub fn succeeded(code: c_int) -> io::Result<c_int> {
    if code < 0 { Err(io::Error::last_os_error()) } else { Ok(code) }
}
