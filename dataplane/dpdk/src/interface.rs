//! Kernel interfaces as ports of DPDK's AF_PACKET driver, which sends on them. A [`Listener`](crate::Listener)
//! receives.
//!
//! Left alone, that driver has the kernel reassemble IPv4 fragments, and rewrites the interface's flags and
//! address. So it is [`restrained`].

use std::ffi::c_int;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicU64;
use std::{io, mem};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use crate::filter::restrained;
use crate::socket::{PacketSocket, bound_interface, descriptors, succeeded};
use crate::{Descriptors, Device, Eal, Error, Pool, Port, Queues};

/// A kernel interface as it is now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// The kernel's number for it, 0 for [`ANY`](Self::ANY).
    pub index: c_int,
    /// Its MTU.
    pub mtu: u32,
    /// Whether it is up and has a carrier.
    pub running: bool,
    /// Whether it is a loopback, on which every frame both leaves and arrives.
    pub loopback: bool,
    /// Whether its frames begin with an Ethernet header, which a tunnel's do not.
    pub ethernet: bool,
}

/// How an interface is listened to.
#[derive(Clone, Copy, Debug)]
pub struct Tap {
    /// Whether to receive frames for other hosts.
    pub promiscuous: bool,
    /// Whether to receive the frames that this host sends.
    pub outgoing: bool,
}

impl Interface {
    /// The name that stands for all interfaces.
    pub const ANY: &str = "any";

    /// Asks the kernel, which unlike sysfs always answers for this thread's network namespace.
    pub fn find(name: &str) -> io::Result<Self> {
        if name == Self::ANY {
            let name = name.to_owned();
            return Ok(Self { name, index: 0, mtu: 0, running: true, loopback: false, ethernet: false });
        }
        let socket = socket(AddressFamily::Unix, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
        let ask = |request| {
            // SAFETY: zero is valid for all of `ifreq`, and ends the name, which is cut to leave room.
            // Each of these requests writes only inside the struct.
            unsafe {
                let mut answer: libc::ifreq = mem::zeroed();
                let len = name.len().min(libc::IFNAMSIZ - 1);
                name.as_ptr().copy_to_nonoverlapping(answer.ifr_name.as_mut_ptr().cast(), len);
                succeeded(libc::ioctl(socket.as_raw_fd(), request, &mut answer)).map(|_| answer.ifr_ifru)
            }
        };
        // SAFETY: each read is of the member that its request fills.
        let (index, mtu, flags, kind) = unsafe {
            (
                ask(libc::SIOCGIFINDEX)?.ifru_ifindex,
                ask(libc::SIOCGIFMTU)?.ifru_mtu,
                ask(libc::SIOCGIFFLAGS)?.ifru_flags,
                ask(libc::SIOCGIFHWADDR)?.ifru_hwaddr.sa_family,
            )
        };
        Ok(Self {
            name: name.to_owned(),
            index,
            mtu: mtu.cast_unsigned(),
            running: c_int::from(flags) & libc::IFF_RUNNING != 0,
            loopback: kind == libc::ARPHRD_LOOPBACK,
            ethernet: matches!(kind, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
        })
    }

    /// Creates `device`, a `net_af_packet` on this interface with its arguments, and keeps it from receiving.
    pub fn probe_sender(&self, eal: Eal, device: &str) -> Result<Sockets, Error> {
        let failed = |cause| self.failed(cause);
        let before = self.sockets().map_err(failed)?;
        let (probed, withheld) = restrained(|| eal.probe(device));
        probed?;
        if let Err(error) = &withheld {
            tracing::warn!("{}: DPDK's driver will set the interface's flags (seccomp: {error})", self.name);
        }
        let new = self.sockets().map_err(failed)?.into_iter().filter(|socket| !before.contains(socket));
        let sockets = new.map(PacketSocket::duplicate).collect::<io::Result<Vec<_>>>().map_err(failed)?;
        if sockets.is_empty() {
            return Err(failed(io::Error::other("the driver opened none")));
        }
        sockets.iter().try_for_each(PacketSocket::mute).map_err(failed)?;
        Ok(Sockets { sockets, may_join_fanout: withheld.is_ok(), dropped: AtomicU64::new(0) })
    }

    /// The error for a call on this interface's sockets.
    pub fn failed(&self, cause: io::Error) -> Error {
        Error::new(format!("set up the packet sockets of {}", self.name), cause)
    }

    /// [`Device::start`] for a probed interface. It leaves the interface as it is, so it needs no `CAP_NET_ADMIN`.
    pub fn start(device: Device, pools: &[Pool], descriptors: Descriptors) -> Result<(Port, Queues), Error> {
        restrained(|| device.start(pools, descriptors)).0
    }

    /// This process's packet sockets that are bound to the interface.
    fn sockets(&self) -> io::Result<Vec<RawFd>> {
        Ok(descriptors()?.filter(|&fd| bound_interface(fd) == Some(self.index)).collect())
    }
}

/// The driver's packet sockets, one for each queue.
#[derive(Debug)]
pub struct Sockets {
    pub(crate) sockets: Vec<PacketSocket>,
    /// These two are only for the deprecated way of receiving through the driver.
    pub(crate) may_join_fanout: bool,
    pub(crate) dropped: AtomicU64,
}
