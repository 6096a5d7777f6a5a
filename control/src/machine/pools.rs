//! How many mbufs each queue needs, and how much memory DPDK needs for them all.

use std::path::{Path, PathBuf};

use icefloe_config::{Config, Device, MAX_BURST, Port};
use icefloe_dataplane::capture::Captures;
use icefloe_dataplane::packet::Link;
use icefloe_dataplane::source::{Burst, Source};

use super::Host;

/// With its 14-byte header, this admits a full frame under two VLAN tags, PPPoE and a checksum.
pub const DEFAULT_MTU: u16 = 1520;
/// The most that fits an ordinary mbuf with every driver. It admits a full frame inside ERSPAN or VXLAN.
const NIC_MTU: u16 = 2018;
/// The bytes of frame in an ordinary mbuf.
pub const USUAL_ROOM: u16 = 2048;

/// What drivers add to the MTU when they ask whether a frame fits: header, two tags and checksum.
const FRAME_OVERHEAD: u16 = 26;
/// What the kernel puts before a frame in a slot of an AF_PACKET ring, rounded up.
const SLOT_OVERHEAD: u16 = 96;
/// The most mbufs in a thread's cache. The worker has one, and so has the thread that started the port.
const CACHE: u16 = 768;
/// An mbuf's struct, headroom, pool header, padding and place in the pool's ring.
const MBUF_OVERHEAD: u64 = 128 + 128 + 64 + 128 + 16;
/// For EAL itself, and for each port's rings and driver.
pub(super) const BASE: u64 = 32 << 20;
pub(crate) const PER_PORT: u64 = 16 << 20;

/// A port that cannot be given its pools as the config stands.
#[derive(Debug, thiserror::Error)]
#[error("port {port:?}: {fault}")]
pub struct Error {
    /// The port's name.
    pub port: String,
    /// What is wrong with it.
    pub fault: Fault,
}

/// Why a port cannot be given its pools.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Fault {
    #[error("{0}; correct `rx_pcap` in its `device` (a relative path starts at the config file)")]
    Capture(String),
    #[error("{} is not an Ethernet capture, which net_pcap needs; use `icefloe read`", .0.display())]
    NotEthernet(PathBuf),
    #[error("{} has no packets to loop over; remove `infinite_rx`", .0.display())]
    NothingToLoop(PathBuf),
    #[error("{} is too large to loop over, or has too long a frame; remove `infinite_rx`", .0.display())]
    TooLargeToLoop(PathBuf),
    #[error("mbufs = {set} is too few: each queue needs {needed}; raise `mbufs` or remove it")]
    TooFewMbufs { set: u32, needed: u32 },
}

/// All that can hold the mbufs of one RX queue's pool at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    /// Its own ring.
    pub rx_descriptors: u16,
    /// The ring that it forwards to.
    pub tx_descriptors: u16,
    /// The frames of one burst.
    pub burst: usize,
    /// The longest frame.
    pub longest: u16,
    /// The bytes of frame in one mbuf.
    pub room: u16,
    /// The frames that a looping file keeps in memory.
    pub looped: u32,
}

impl Demand {
    /// The mbufs with which the pool never runs dry.
    pub fn needed(&self) -> u32 {
        let segments = u64::from(self.longest.div_ceil(self.room));
        // A virtual device's TX ring holds a whole chain in each place.
        let frames = self.burst as u64 + u64::from(self.tx_descriptors);
        let needed = u64::from(self.rx_descriptors)
            + frames * segments
            + 2 * u64::from(CACHE)
            + u64::from(self.looped);
        needed.try_into().unwrap_or(u32::MAX)
    }

    /// The pool's size: what the config `set`, unless that is too small.
    pub fn mbufs(&self, set: Option<u32>) -> Result<u32, Fault> {
        self.mbufs_for(1, set)
    }

    /// The mbufs that a started port must have left in the pool. Drivers hold a few beyond their rings, so
    /// one thread's cache is forgiven.
    #[cfg(feature = "dpdk")]
    pub(crate) fn least_left(&self) -> u32 {
        Self { rx_descriptors: 0, looped: 0, ..*self }.needed().saturating_sub(CACHE.into())
    }

    /// As [`mbufs`](Self::mbufs), for a queue that fills this many rings.
    pub(crate) fn mbufs_for(&self, rings: u32, set: Option<u32>) -> Result<u32, Fault> {
        let needed = self.needed().saturating_add((rings - 1) * u32::from(self.rx_descriptors));
        match set {
            Some(set) if set < needed => Err(Fault::TooFewMbufs { set, needed }),
            _ => Ok(set.unwrap_or(needed)),
        }
    }
}

/// The pools of every port, as far as they can be known before a device is asked.
#[derive(Clone, Debug)]
pub struct Pools {
    /// For each port, the demand on the pool of each of its queues.
    pub demands: Vec<Demand>,
    /// The bytes that DPDK needs for everything.
    pub bytes: u64,
}

impl Pools {
    /// Works it out. This reads through every capture that is to loop.
    pub fn new(config: &Config) -> Result<Self, Error> {
        Self::on(&Host::this(), config)
    }

    /// The same for the NICs of this host.
    pub fn on(host: &Host, config: &Config) -> Result<Self, Error> {
        let config = &host.follow_kernel_mtus(config);
        let mut pools = Self { demands: Vec::new(), bytes: BASE };
        for port in &config.ports {
            let failed = |fault| Error { port: port.name.clone(), fault };
            let demand = demand(config, port).map_err(failed)?;
            let mbufs = u64::from(demand.mbufs_for(host.rings(port), port.mbufs).map_err(failed)?);
            let pool = mbufs * (u64::from(demand.room) + MBUF_OVERHEAD) + 16 * u64::from(demand.looped);
            // A sixteenth more covers the ends of pages, which mbufs may not cross.
            pools.bytes += PER_PORT + port.cores.len() as u64 * (pool + pool / 16);
            pools.demands.push(demand);
        }
        Ok(pools)
    }
}

/// The ordinary memory that DPDK maps for pools of `bytes`, in whole MiB. Mbufs for DMA take a small page each.
/// What is never touched costs nothing, unless VFIO locks it.
pub(crate) fn ordinary_bytes(bytes: u64) -> u64 {
    (2 * bytes).next_multiple_of(1 << 20)
}

/// The MTU that is asked of a DPDK device whose port sets none.
pub(crate) fn default_mtu(port: &Port) -> u16 {
    if port.device.has_nic() { NIC_MTU } else { DEFAULT_MTU }
}

/// The bytes of one slot in a kernel interface's ring. Slots must tile pages, hence a power of two.
pub fn slot_size(port: &Port) -> u16 {
    let needed = port.mtu.unwrap_or(DEFAULT_MTU).saturating_add(FRAME_OVERHEAD + SLOT_OVERHEAD);
    needed.checked_next_power_of_two().unwrap_or(1 << 15).max(USUAL_ROOM)
}

/// The shortest frame that a slot may have cut.
pub fn slot_limit(port: &Port) -> usize {
    (slot_size(port) - SLOT_OVERHEAD).into()
}

fn demand(config: &Config, port: &Port) -> Result<Demand, Fault> {
    let longest = match port.device {
        Device::Interface(_) => slot_size(port),
        Device::Dpdk(_) => port.mtu.unwrap_or(default_mtu(port)).saturating_add(FRAME_OVERHEAD),
    };
    // net_null makes frames of its `size` without asking whether they fit.
    let sizes = port.device.arguments("size").filter(|_| port.device.is_virtual("net_null"));
    let longest = sizes.filter_map(|size| size.parse().ok()).fold(longest, u16::max);
    let mut demand = Demand {
        rx_descriptors: port.rx_descriptors,
        tx_descriptors: port.forward_to.map_or(0, |to| config.ports[to].tx_descriptors),
        burst: config.dataplane.burst,
        longest,
        // Several NICs count their buffers in whole KiB, or in steps of 128 bytes.
        room: longest.checked_next_multiple_of(1024).unwrap_or(longest).max(USUAL_ROOM),
        looped: 0,
    };
    if port.device.captures().next().is_none() {
        return Ok(demand);
    }
    let mut longest = 0;
    for path in port.device.captures() {
        let (frames, len) = survey(path, port.device.loops())?;
        (demand.looped, longest) = (demand.looped.max(frames), longest.max(len));
    }
    Ok(match port.device.loops() {
        // The driver cannot loop a chain, and a smaller mbuf than usual saves most of the memory.
        true => Demand { longest, room: longest.next_multiple_of(64), ..demand },
        // A file ignores the MTU, and the driver loses a frame for which it finds too few mbufs.
        false => Demand { longest: u16::MAX, looped: 0, ..demand },
    })
}

/// Checks that `net_pcap` can replay a capture, and if it `loops`, finds its frames and the longest of them.
fn survey(path: &Path, loops: bool) -> Result<(u32, u16), Fault> {
    let unreadable = |error: &dyn std::error::Error| Fault::Capture(error.to_string());
    let metadata = path.metadata().map_err(|error| Fault::Capture(format!("{}: {error}", path.display())))?;
    if metadata.is_dir() {
        return Err(Fault::Capture(format!("{} is a directory", path.display())));
    }
    if !metadata.is_file() && !loops {
        // Whatever is read from a pipe here would be lost to the port.
        return Ok((0, 0));
    }
    let mut capture = Captures::open(&[path.to_owned()]).map_err(|error| unreadable(&error))?;
    let (mut frames, mut longest) = (0usize, 1);
    while let Some(burst) = capture.receive(MAX_BURST) {
        if burst.frames().any(|frame| frame.link != Link::Ethernet) {
            return Err(Fault::NotEthernet(path.to_owned()));
        }
        if !loops {
            return Ok((0, 0));
        }
        frames += burst.frames().len();
        longest = burst.frames().map(|frame| frame.data.len()).fold(longest, usize::max);
    }
    if let Some(error) = capture.finish().error {
        return Err(unreadable(&error));
    }
    match (u32::try_from(frames), u16::try_from(longest)) {
        (Ok(0), _) if loops => Err(Fault::NothingToLoop(path.to_owned())),
        (Ok(frames @ ..0x1000_0000), Ok(longest @ ..=65_280)) => Ok((frames, longest)),
        _ => Err(Fault::TooLargeToLoop(path.to_owned())),
    }
}
