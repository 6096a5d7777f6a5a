//! From a frame's bytes to its flow key and length.
//!
//! A link carries few kinds of headers. The parser remembers each as a `shape`, and reads the frames
//! that fit one a `chunk` at a time. Every other frame takes the `walk`, header by header. `burst` does both,
//! and stores the packets in `columns`. `inspect` filters frames, removes duplicates and takes the
//! sample that warnings come from.

mod burst;
mod chunk;
mod columns;
mod cursor;
mod duplicates;
mod fragments;
mod inspect;
mod ip;
mod ipv4;
mod ipv6;
mod link;
mod shape;
mod skip;
mod transport;
mod tunnel;
mod walk;

#[cfg(test)]
mod agreement;

use icefloe_config::{Dataplane, Meter, Tunnel};

pub use self::columns::Packets;
use self::fragments::Fragments;
use self::inspect::Inspector;
pub use self::inspect::Sample;
pub(crate) use self::inspect::check_filter;
pub use self::link::Link;
pub(crate) use self::link::erf;
use self::shape::{Keep, Shapes};
pub use self::skip::Skip;
use self::tunnel::Tunnels;
use crate::Key;
use crate::cpu::Simd;
use crate::source::Frame;

/// The most headers before an IP header, and the most IPv6 extension headers after one. Each VLAN
/// tag and MPLS label is a header.
pub const MAX_HEADERS: usize = 32;

/// The most tunnels opened in one frame. What lies deeper counts as the innermost flow reached.
pub const MAX_TUNNELS: usize = 4;

/// What a meter needs to know of one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(16))]
pub struct Packet {
    /// The five-tuple and the outermost VLAN.
    pub key: Key,
    /// The IP packet's length as its header states it.
    pub bytes: u32,
    /// TCP's flag byte, 0 for anything else.
    pub tcp_flags: u8,
}

/// One worker's parser.
#[derive(Debug)]
pub struct Parser {
    tunnels: Tunnels,
    keep: Keep,
    shapes: Shapes,
    fragments: Fragments,
    inspector: Inspector,
}

impl Parser {
    /// A parser that opens these tunnels.
    pub fn new(tunnels: &[Tunnel]) -> Self {
        Self::from_config(&Dataplane { tunnels: tunnels.to_vec(), ..Dataplane::default() })
    }

    /// A parser with a config's tunnels. Its filter and duplicate window apply in [`inspect`](Self::inspect).
    pub fn from_config(dataplane: &Dataplane) -> Self {
        Self {
            tunnels: Tunnels::new(&dataplane.tunnels).with_ports(&dataplane.tunnel_ports),
            keep: Keep { vlan: true, tunnel: false, headers: false },
            shapes: Shapes::new(),
            fragments: Fragments::new(),
            inspector: Inspector::new(dataplane),
        }
    }

    /// Uses only these instructions from now on, in place of the best that the processor has.
    pub(crate) fn restrict_to(&mut self, simd: Simd) {
        self.shapes.simd = simd;
    }

    /// Puts the ID of the innermost opened tunnel into each key from now on.
    pub fn keep_tunnel_ids(&mut self) {
        self.keep.tunnel = true;
    }

    /// Reads from now on only those of the VLAN, the tunnel's ID and the [`Headers`](crate::Headers) that one of
    /// these meters needs.
    pub fn keep_fields_of<'a>(&mut self, meters: impl Iterator<Item = &'a Meter> + Clone) {
        let any = |needs: fn(&Meter) -> bool| meters.clone().any(needs);
        self.keep = Keep {
            vlan: any(|meter| meter.fields().vlan),
            tunnel: any(|meter| meter.with_tunnel),
            headers: any(|meter| !meter.header_fields.is_empty()),
        };
    }

    /// Reads one frame into `packet`, which holds nothing of use after an error.
    pub fn parse(&mut self, frame: &Frame<'_>, packet: &mut Packet) -> Result<(), Skip> {
        self.walk(frame.data, frame.wire_len, frame.link, packet)
    }
}
