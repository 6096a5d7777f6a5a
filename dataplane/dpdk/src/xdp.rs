//! The drops that `net_af_xdp` leaves out.
//!
//! The driver reports its sockets' `rx_dropped`, but the kernel counts a frame that finds the RX ring full as
//! `rx_ring_full`. The driver does not give out its sockets either, so they are found among the process's own.

use std::os::fd::RawFd;

use crate::socket::{descriptors, get_option};

/// The frames that have found the ring of `fd` full, if that is an XDP socket.
pub fn ring_full(fd: RawFd) -> Option<u64> {
    /// The field of `struct xdp_statistics`. Kernels before 5.9 lack it, and count such frames as `rx_dropped`.
    const RX_RING_FULL: usize = 3;
    get_option(fd, libc::SOL_XDP, libc::XDP_STATISTICS, [0u64; 6]).ok().map(|counts| counts[RX_RING_FULL])
}

/// The process's XDP sockets.
pub fn sockets() -> Vec<RawFd> {
    descriptors().into_iter().flatten().filter(|&fd| ring_full(fd).is_some()).collect()
}
