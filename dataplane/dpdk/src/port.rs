//! A running port: its counters and its link.

use std::ffi::CStr;
use std::os::fd::RawFd;
use std::ptr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::check;
use crate::{Error, raw, xdp};

/// DPDK's number for a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PortId(pub u16);

/// Locks DPDK's control calls, which are not thread-safe, and with them the list of claimed ports.
pub(crate) fn control() -> MutexGuard<'static, Vec<PortId>> {
    static CLAIMED: Mutex<Vec<PortId>> = Mutex::new(Vec::new());
    CLAIMED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The ownership of a port, which a [`Port`] shares with its queues so that none outlives it.
#[derive(Debug)]
pub(crate) struct Claim {
    pub id: PortId,
    /// The sockets of an AF_XDP port, which its driver closes with it.
    pub xdp_sockets: Vec<RawFd>,
}

impl Claim {
    pub fn new(id: PortId, claimed: &mut Vec<PortId>) -> Option<Self> {
        (!claimed.contains(&id)).then(|| {
            claimed.push(id);
            Self { id, xdp_sockets: Vec::new() }
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claimed = control();
        // SAFETY: every queue holds the claim, so none is left to poll the port.
        let stopped = check(unsafe { raw::icefloe_port_stop(self.id.0) }, "stop the port");
        // SAFETY: as above. DPDK refuses to close a port that has failed to stop.
        let closed = check(unsafe { raw::icefloe_port_close(self.id.0) }, "close the port");
        for error in [stopped, closed].into_iter().filter_map(Result::err) {
            tracing::warn!("{error}");
        }
        claimed.retain(|&id| id != self.id);
    }
}

/// A device's counts of frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Stats {
    /// Received.
    pub received: u64,
    /// Dropped because a queue was full.
    pub missed: u64,
    /// Dropped as faulty or too long.
    pub faulty: u64,
    /// The times that the pool had no mbuf.
    pub no_mbuf: u64,
}

/// The state of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// There is no carrier, or no peer.
    Down,
    /// Frames can pass, at this many Mbit/s if the device knows.
    Up(Option<u32>),
}

/// What ends a port's service until the device is probed anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The device has been reset, or needs to be: by its PF, its firmware or its driver's watchdog.
    Reset,
    /// The device has been unplugged, or the kernel wants it back.
    Removed,
}

impl Event {
    /// What has befallen the port with this number in DPDK.
    #[doc(hidden)]
    pub fn of(port: u16) -> Option<Self> {
        match raw::icefloe_port_event(port) {
            0 => None,
            1 => Some(Self::Reset),
            _ => Some(Self::Removed),
        }
    }
}

/// A started port. It is stopped and closed once it and all its queues are dropped.
#[derive(Debug)]
pub struct Port(pub(crate) Arc<Claim>);

impl Port {
    /// What has befallen the device. It does not ask the driver, so it never waits.
    pub fn event(&self) -> Option<Event> {
        Event::of(self.0.id.0)
    }

    /// Whether it sends pause frames when it falls behind, after telling it not to if `stop`.
    pub fn sends_pause_frames(&self, stop: bool) -> bool {
        let _control = control();
        // SAFETY: it takes only numbers.
        unsafe { raw::icefloe_port_pause(self.0.id.0, stop) == 1 }
    }

    /// The basic counters.
    pub fn stats(&self) -> Result<Stats, Error> {
        let _control = control();
        let mut stats = Stats::default();
        // SAFETY: `Stats` has the shim's layout, and counters may be read while queues are polled.
        check(unsafe { raw::icefloe_port_stats(self.0.id.0, &mut stats) }, "read the port's statistics")?;
        stats.missed += self.0.xdp_sockets.iter().filter_map(|&fd| xdp::ring_full(fd)).sum::<u64>();
        Ok(stats)
    }

    /// The driver's own counters, by name.
    pub fn extended_stats(&self) -> Result<Vec<(String, u64)>, Error> {
        let (_control, id, operation) = (control(), self.0.id.0, "read the port's extended statistics");
        // SAFETY: with no array it only counts.
        let count = check(unsafe { raw::rte_eth_xstats_get_names(id, ptr::null_mut(), 0) }, operation)?;
        let mut names = vec![[0; 64]; count as usize];
        let mut values = vec![raw::Xstat::default(); count as usize];
        // SAFETY: both arrays have `count` entries, and DPDK writes no more than it is told there are.
        let filled = unsafe {
            check(raw::rte_eth_xstats_get_names(id, names.as_mut_ptr(), count), operation)?;
            check(raw::rte_eth_xstats_get(id, values.as_mut_ptr(), count), operation)?
        };
        let named = values.get(..filled as usize).unwrap_or_default().iter().filter_map(|xstat| {
            let name = CStr::from_bytes_until_nul(names.get(usize::try_from(xstat.id).ok()?)?).ok()?;
            Some((name.to_string_lossy().into_owned(), xstat.value))
        });
        Ok(named.collect())
    }

    /// The link now, without waiting for it to settle.
    pub fn link(&self) -> Result<Link, Error> {
        let _control = control();
        let mut speed = 0;
        // SAFETY: it writes only `speed`.
        let up = check(unsafe { raw::icefloe_port_link(self.0.id.0, &mut speed) }, "read the link's state")?;
        Ok(if up == 1 { Link::Up((speed > 0).then_some(speed)) } else { Link::Down })
    }
}
