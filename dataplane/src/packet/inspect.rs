//! A closer look at frames: the filter, the removal of duplicates, and the sample that warnings come from.
//!
//! A worker asks once for each burst whether its frames need that look. Without a filter or a duplicate
//! window, only those of the sample do.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use icefloe_config::{Dataplane, Filter, Framing, Tunnel};
use icefloe_estimator::Random;

use super::cursor::Cursor;
use super::duplicates::Duplicates;
use super::ip::{Datagram, Part};
use super::transport::UDP;
use super::tunnel::Tunnels;
use super::walk::Found;
use super::{Link, Packet, Parser, Skip, link};
use crate::Time;
use crate::source::Frame;

/// The sample is taken in runs of frames, since a packet's copy comes soon after it.
const RUN: u64 = 1024;

/// The gap after a run is half of all frames so far, up to this.
const LONGEST_GAP: u64 = 1 << 20;

/// How many packets are remembered to remove their copies.
const REMEMBERED: usize = 1 << 15;

/// What a sample of a worker's packets has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// The packets in it. Later fragments are left out.
    pub packets: u64,
    /// The packets that came exactly twice within [`WINDOW`](Self::WINDOW), each counted once.
    pub pairs: u64,
    /// The packets that hold a closed tunnel with IP inside, in the order of [`Tunnel::ALL`].
    pub closed: [u64; Tunnel::ALL.len()],
    /// The port of the latest such VXLAN packet, unless that is a usual one.
    pub vxlan_port: Option<u16>,
}

impl Sample {
    /// How soon after a packet the same packet is taken for a mirror's copy.
    pub const WINDOW: Duration = Duration::from_millis(1);

    /// Adds another worker's sample.
    pub fn add(&mut self, other: &Self) {
        self.packets += other.packets;
        self.pairs += other.pairs;
        self.closed.iter_mut().zip(other.closed).for_each(|(sum, count)| *sum += count);
        self.vxlan_port = self.vxlan_port.or(other.vxlan_port);
    }
}

#[derive(Debug)]
pub(super) struct Inspector {
    filter: Option<Filter>,
    removes_duplicates: bool,
    duplicates: Duplicates,
    every_tunnel: Tunnels,
    sample: Sample,
    /// The count of received frames at which the next run begins, and the frames left of this one.
    next_run: u64,
    left_of_run: u64,
}

impl Inspector {
    pub fn new(dataplane: &Dataplane) -> Self {
        let mut random = Random::new(dataplane.seed.unwrap_or_else(|| RandomState::new().hash_one(0)));
        let secret = [random.bits(), random.bits()];
        Self {
            filter: dataplane.filter.clone(),
            removes_duplicates: dataplane.duplicate_window.is_some(),
            duplicates: match dataplane.duplicate_window {
                Some(window) => Duplicates::new(REMEMBERED, window, secret),
                None => Duplicates::new(REMEMBERED / 8, Sample::WINDOW, secret),
            },
            every_tunnel: Tunnels::new(&Tunnel::ALL),
            sample: Sample::default(),
            next_run: 0,
            left_of_run: 0,
        }
    }

    /// Whether the next frames need no closer look than the filter's.
    #[inline]
    pub fn only_filters(&self) -> bool {
        self.left_of_run == 0 && !self.removes_duplicates
    }

    #[inline]
    pub fn filter(&self, frame: &Frame<'_>) -> Result<(), Skip> {
        self.filter.as_ref().map_or(Ok(()), |filter| apply(filter, frame))
    }

    fn add_to_sample(&mut self, found: &Found<'_>, now: Time, opened: &Tunnels) {
        if matches!(found.datagram.part, Part::Later(_)) {
            return;
        }
        self.sample.packets += 1;
        if !self.removes_duplicates {
            let change = self.duplicates.count_pairs(found, now);
            self.sample.pairs = self.sample.pairs.saturating_add_signed(change);
        }
        if let Some((tunnel, port)) = self.closed_tunnel(&found.datagram, opened) {
            self.sample.closed[tunnel as usize] += 1;
            self.sample.vxlan_port = if tunnel == Tunnel::Vxlan { port } else { self.sample.vxlan_port };
        }
    }

    /// The tunnel that would have to be opened to get further in, and its port if that is unusual.
    fn closed_tunnel(&self, outer: &Datagram<'_>, opened: &Tunnels) -> Option<(Tunnel, Option<u16>)> {
        let with_ip = |tunnels: &Tunnels| {
            let (tunnel, header, payload) = tunnels.open(outer)?;
            link::find_ip(header.layer, payload, &mut link::Seen::default()).is_ok().then_some(tunnel)
        };
        // Only VXLAN is often moved to another port, and its header is strict enough to be known there.
        let elsewhere = || match *outer.payload.peek::<16>().ok().filter(|_| outer.proto == UDP)? {
            [_, _, high, low, .., 0x08, 0, 0, 0, _, _, _, 0] => {
                let port = u16::from_be_bytes([high, low]);
                Some((with_ip(&Tunnels::NONE.with_ports(&[(Tunnel::Vxlan, port)]))?, Some(port)))
            }
            _ => None,
        };
        let closed = with_ip(&self.every_tunnel).map(|tunnel| (tunnel, None)).or_else(elsewhere);
        closed.filter(|_| with_ip(opened).is_none())
    }
}

impl Parser {
    /// Whether the frames that follow the first `received` must go through [`inspect`](Self::inspect).
    /// Ask before each burst.
    #[inline]
    pub fn inspects(&mut self, received: u64) -> bool {
        let inspector = &mut self.inspector;
        if received >= inspector.next_run {
            inspector.left_of_run = RUN;
            inspector.next_run = received + RUN + LONGEST_GAP.min(received / 2);
        }
        inspector.left_of_run > 0 || inspector.filter.is_some() || inspector.removes_duplicates
    }

    /// [`parse`](Self::parse) for a frame that came at `now`, behind the filter and the removal of duplicates.
    pub fn inspect(&mut self, frame: &Frame<'_>, now: Time, packet: &mut Packet) -> Result<(), Skip> {
        let is_sampled = self.inspector.left_of_run > 0;
        self.inspector.left_of_run -= u64::from(is_sampled);
        self.inspector.filter(frame)?;
        let found = self.find(frame.data, frame.wire_len, frame.link)?;
        if self.inspector.removes_duplicates && self.inspector.duplicates.is_copy(&found, now) {
            return Err(Skip::Duplicate);
        }
        if is_sampled {
            self.inspector.add_to_sample(&found, now, &self.tunnels);
        }
        self.read(&found, packet)
    }

    /// What the sample has shown so far.
    pub fn sample(&self) -> Sample {
        self.inspector.sample
    }
}

/// What a filter is shown of a link's frames. libpcap knows some of the other links not at all, and some
/// only in one byte order or framing, so it gets their IP packets. Of 802.11 it misreads meshes and bridges,
/// so it gets those frames only for an expression about their headers.
fn framing(filter: &Filter, link: Link) -> Framing {
    match link {
        Link::Ethernet => Framing::Ethernet,
        Link::Sll => Framing::Sll,
        Link::Sll2 => Framing::Sll2,
        Link::Wifi if !filter.suits(Framing::Ip) => Framing::Wifi,
        Link::Radiotap if !filter.suits(Framing::Ip) => Framing::Radiotap,
        _ => Framing::Ip,
    }
}

/// Compiles `filter` for the frames of `link`, which a worker must not be left to do. The error says why it
/// cannot be applied to them.
pub fn check_filter(filter: &Filter, link: Link) -> Result<(), icefloe_config::Invalid> {
    if link == Link::Unsupported { Ok(()) } else { filter.check(framing(filter, link)) }
}

#[inline]
fn apply(filter: &Filter, frame: &Frame<'_>) -> Result<(), Skip> {
    let (framing, mut shown) = (framing(filter, frame.link), Cursor::new(frame.data, frame.wire_len));
    if framing == Framing::Ip {
        shown = link::skip_to_ip(frame.link.first_layer(), shown)?;
    }
    match filter.accepts(framing, shown.rest(), u32::try_from(shown.wire_len()).unwrap_or(u32::MAX)) {
        Some(true) => Ok(()),
        Some(false) => Err(Skip::Filtered),
        None => Err(Skip::UnsupportedLink),
    }
}
