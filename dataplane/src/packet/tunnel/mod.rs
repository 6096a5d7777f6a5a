//! Which tunnels are opened, and how each is recognised.

mod capwap;
mod geneve;
mod gre;
mod gtp;
mod l2tp;
mod tzsp;
mod vxlan;

use icefloe_config::{MAX_TUNNEL_PORTS, Tunnel};

use super::cursor::Cursor;
use super::ip::{Addresses, Datagram, Part};
use super::link::Layer;
use super::transport::UDP;
use crate::Key;

const IPV4: u8 = 4;
const IPV6: u8 = 41;
const GRE: u8 = 47;
const L2TP: u8 = 115;
const ETHERNET: u8 = 143;

const UDP_HEADER: usize = 8;
const IPV6_HEADER: usize = 40;

/// Stands for the length of a fragmented packet where no header gives it: more than one can have.
pub const UNKNOWN_LEN: usize = 1 << 20;

const USUAL_PORTS: [(Tunnel, u16); 8] = [
    (Tunnel::Vxlan, 4789),
    (Tunnel::Vxlan, 4790),
    // Linux chose its default before the standard did, and Flannel and Cilium keep it.
    (Tunnel::Vxlan, 8472),
    (Tunnel::Geneve, 6081),
    (Tunnel::Gtpu, 2152),
    (Tunnel::Tzsp, 37008),
    (Tunnel::L2tp, 1701),
    (Tunnel::Capwap, 5247),
];

const PORTS: usize = USUAL_PORTS.len() + MAX_TUNNEL_PORTS;

/// What a tunnel's header says.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// What follows it.
    pub layer: Layer,
    /// Its VNI, key, TEID or session.
    pub id: Option<u32>,
    /// Which part of which frame follows, where the tunnel fragments frames itself.
    pub fragment: Option<(Part, u16)>,
}

impl Header {
    fn new(layer: Layer, id: Option<u32>) -> Self {
        Self { layer, id, fragment: None }
    }
}

/// A set of [`Tunnel`]s, and the UDP ports that they are on.
#[derive(Clone, Copy, Debug)]
pub struct Tunnels {
    kinds: u16,
    /// The first `len` are in use, the earlier taking precedence.
    len: usize,
    ports: [u16; PORTS],
    on_port: [Option<Tunnel>; PORTS],
}

impl Tunnels {
    /// No tunnel.
    pub const NONE: Self = Self { kinds: 0, len: 0, ports: [0; _], on_port: [None; _] };

    /// These tunnels, on their usual ports.
    #[inline]
    pub fn new(tunnels: &[Tunnel]) -> Self {
        if tunnels.is_empty() {
            return Self::NONE;
        }
        let mut set = Self::NONE;
        set.kinds = tunnels.iter().fold(0, |bits, &tunnel| bits | 1 << tunnel as u8);
        USUAL_PORTS
            .iter()
            .filter(|(tunnel, _)| tunnels.contains(tunnel))
            .for_each(|&usual| set.put_first(usual));
        set
    }

    /// Adds ports, which take precedence over the usual ones.
    pub fn with_ports(mut self, ports: &[(Tunnel, u16)]) -> Self {
        ports.iter().take(MAX_TUNNEL_PORTS).rev().for_each(|&own| self.put_first(own));
        self
    }

    fn put_first(&mut self, (tunnel, port): (Tunnel, u16)) {
        self.ports.rotate_right(1);
        self.on_port.rotate_right(1);
        (self.ports[0], self.on_port[0], self.len) = (port, Some(tunnel), self.len + 1);
        self.kinds |= 1 << tunnel as u8;
    }

    /// The UDP ports that a tunnel is on.
    #[inline(always)]
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        self.ports.iter().copied().take(self.len)
    }

    #[inline(always)]
    pub fn any(&self) -> bool {
        self.kinds != 0
    }

    #[inline(always)]
    pub fn has(&self, tunnel: Tunnel) -> bool {
        self.kinds & 1 << tunnel as u8 != 0
    }

    /// Whether a TCP or UDP packet with this key needs a closer look. The ports are asked before the
    /// protocol, since they nearly always say no, which a processor can predict.
    #[inline(always)]
    pub fn may_open_udp(&self, key: &Key) -> bool {
        self.ports().any(|port| port == key.sport() || port == key.dport()) && key.proto() == UDP
    }

    /// Most tunnels send to their port from one that is a hash of the inner flow. Only L2TP and CAPWAP
    /// answer from theirs.
    #[inline]
    pub fn between(&self, source: u16, destination: u16) -> Option<Tunnel> {
        let on = |port| self.on_port[self.ports().position(|known| known == port)?];
        on(destination)
            .or_else(|| on(source).filter(|tunnel| matches!(tunnel, Tunnel::L2tp | Tunnel::Capwap)))
    }

    /// If a packet holds a tunnel of this set, gives its kind, its header and what follows that.
    #[inline]
    pub fn open<'a>(&self, outer: &Datagram<'a>) -> Option<(Tunnel, Header, Cursor<'a>)> {
        let mut payload = outer.payload;
        match outer.part {
            Part::Whole => {}
            Part::First => payload.limit(UNKNOWN_LEN),
            Part::Later(_) => return None,
        }
        let bare = |layer| Header::new(layer, None);
        let (tunnel, header) = match outer.proto {
            UDP => self.open_udp(&mut payload, outer.part)?,
            GRE => gre::open(&mut payload)?,
            L2TP if self.has(Tunnel::L2tp) => (Tunnel::L2tp, l2tp::session(&mut payload)?),
            // RFC 2003, RFC 2473 and RFC 4213; and RFC 8986, which adds Ethernet.
            IPV4 => (self.around_ip(outer), bare(Layer::Ip)),
            IPV6 => (self.around_ip(outer), bare(Layer::Ipv6)),
            ETHERNET if is_ipv6(outer) => (Tunnel::Srv6, bare(Layer::Ethernet)),
            _ => return None,
        };
        self.has(tunnel).then_some((tunnel, header, payload))
    }

    /// SRv6 with one segment may have no routing header, and is then IP in IPv6. So either name opens
    /// both, and the header only decides what to call it.
    fn around_ip(&self, outer: &Datagram<'_>) -> Tunnel {
        let has_extensions = outer.bytes as usize > IPV6_HEADER + outer.payload.wire_len();
        let is_srv6 =
            is_ipv6(outer) && self.has(Tunnel::Srv6) && (has_extensions || !self.has(Tunnel::IpInIp));
        if is_srv6 { Tunnel::Srv6 } else { Tunnel::IpInIp }
    }

    #[inline]
    fn open_udp(&self, payload: &mut Cursor<'_>, part: Part) -> Option<(Tunnel, Header)> {
        let [source, destination, len, _checksum] = [(); 4].map(|()| payload.u16().ok());
        let tunnel = self.between(source?, destination?)?;
        // Unlike the first fragment's IP header, this one has the length of the whole.
        if let (Part::First, Some(len)) = (part, usize::from(len?).checked_sub(UDP_HEADER)) {
            payload.limit(len);
        }
        let header = match tunnel {
            Tunnel::Vxlan => vxlan::open(payload),
            Tunnel::Geneve => geneve::open(payload),
            Tunnel::Gtpu => gtp::open(payload),
            Tunnel::Tzsp => tzsp::open(payload),
            Tunnel::L2tp => l2tp::open(payload),
            Tunnel::Capwap => capwap::open(payload),
            Tunnel::Gre | Tunnel::Erspan | Tunnel::IpInIp | Tunnel::Srv6 => None,
        };
        Some((tunnel, header?))
    }
}

fn is_ipv6(datagram: &Datagram<'_>) -> bool {
    matches!(datagram.addresses, Addresses::V6(_))
}
