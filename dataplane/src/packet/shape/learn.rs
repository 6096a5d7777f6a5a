//! Working out a frame's shape: which bits of its headers decide how they are read.
//!
//! This knows only the usual forms of the headers that carry most traffic. The walk has their full
//! definitions, with the specifications' sections.

use icefloe_config::Tunnel;

use super::read::BEFORE_IP;
use super::{Ending, Field, PATTERN_START, Shape};
use crate::packet::Link;
use crate::packet::link::ethernet::{IPV4, IPV6, SERVICE_VLAN, VLAN};
use crate::packet::transport::UDP;
use crate::packet::tunnel::Tunnels;
use crate::source::Frame;

const MPLS: u16 = 0x8847;
const PPPOE: u16 = 0x8864;
const BRIDGED: u16 = 0x6558;
const GRE: u8 = 47;

/// PPP's protocol numbers for the two versions of IP.
const PPP: [u16; 2] = [0x21, 0x57];

const NOTHING_YET: Shape = Shape {
    near_masks: [0; _],
    near_values: [0; _],
    before_ipv6: 0,
    masks: [0; _],
    values: [0; _],
    far_parts: 0,
    only_ipv6: None,
    ip: 0,
    ethernet: 0,
    ending: Ending::Anywhere,
    vlan: Field { at: 0, mask: 0 },
    tunnel: Field { at: 0, mask: 0 },
};

/// The shape of a frame, if it has one.
pub fn shape_of(frame: &Frame<'_>, tunnels: &Tunnels) -> Option<Shape> {
    if frame.link != Link::Ethernet {
        return None;
    }
    let mut study = Study { data: frame.data, at: 0, shape: NOTHING_YET, is_ipv6: false, named: None };
    study.ethernet()?;
    let outer = study;
    if tunnels.any() && (outer.shape.ending != Ending::Anywhere || study.tunnel(tunnels).is_none()) {
        study = outer;
    }
    study.finish()
}

/// A frame, and its shape up to `at`. Each method but `finish` goes on to the next IP header.
#[derive(Clone, Copy)]
struct Study<'a> {
    data: &'a [u8],
    at: usize,
    shape: Shape,
    is_ipv6: bool,
    /// Where the field ends that names that header's version, and its value for each.
    named: Option<(usize, [u16; 2])>,
}

impl Study<'_> {
    /// Parts the pattern into the words next to the IP header and the rest, and opens it to both versions.
    fn finish(self) -> Option<Shape> {
        let (mut shape, start) = (Shape { ip: self.at, ..self.shape }, self.at - BEFORE_IP);
        let take = |bytes: &mut [u8]| Some(std::mem::take(bytes.get_mut(start..)?.first_chunk_mut()?));
        let (masks, mut values): (_, [[u8; BEFORE_IP]; 2]) =
            (take(&mut shape.masks)?, [take(&mut shape.values)?; 2]);
        match self.named {
            Some((end, names)) if end == self.at => {
                for (values, name) in values.iter_mut().zip(names) {
                    values[BEFORE_IP - 2..].copy_from_slice(&name.to_be_bytes());
                }
            }
            Some(_) => shape.only_ipv6 = Some(self.is_ipv6),
            None => {}
        }
        let [for_ipv4, for_ipv6]: [[u32; 2]; 2] = bytemuck::cast(values);
        (shape.near_masks, shape.near_values, shape.before_ipv6) =
            (bytemuck::cast(masks), for_ipv4, for_ipv6[1]);
        let last = shape.masks[PATTERN_START..].iter().rposition(|&mask| mask != 0);
        shape.far_parts = last.map_or(0, |last| last / 16 + 1);
        Some(shape)
    }

    /// Reads the next bytes, and adds their bits under `masks` to the pattern. It gives only those bits, so
    /// nothing can be decided by any other.
    fn fix<const N: usize>(&mut self, masks: [u8; N]) -> Option<[u8; N]> {
        let mut bytes = *self.data.get(self.at..)?.first_chunk::<N>()?;
        for (byte, mask) in bytes.iter_mut().zip(masks) {
            *byte &= mask;
            *self.shape.masks.get_mut(self.at)? = mask;
            self.shape.values[self.at] = *byte;
            self.at += 1;
        }
        Some(bytes)
    }

    fn fix_u16(&mut self) -> Option<u16> {
        self.fix([0xff; 2]).map(u16::from_be_bytes)
    }

    /// Passes over a word, of which these bits are the tunnel's ID.
    fn tunnel_id(&mut self, mask: u32) {
        self.shape.tunnel = Field { at: self.at, mask };
        self.at += 4;
    }

    fn ethernet(&mut self) -> Option<()> {
        self.shape.ethernet = self.at;
        self.at += 12;
        let ether_type = self.fix_u16()?;
        self.after_type(ether_type)
    }

    fn after_type(&mut self, mut ether_type: u16) -> Option<()> {
        while matches!(ether_type, VLAN | SERVICE_VLAN) {
            if self.shape.vlan.mask == 0 {
                self.shape.vlan = Field { at: self.at, mask: 0x0fff_0000 };
            }
            self.at += 2;
            ether_type = self.fix_u16()?;
        }
        let (name, names) = match ether_type {
            IPV4 | IPV6 => (ether_type, [IPV4, IPV6]),
            MPLS if self.shape.ending == Ending::Anywhere => {
                while self.fix([0, 0, 0x01, 0])? == [0; 4] {}
                self.shape.ending = Ending::WithFrame;
                return self.either_ip();
            }
            PPPOE => match self.fix([0xff, 0xff, 0, 0, 0, 0, 0xff, 0xff])? {
                [0x11, 0, .., 0, protocol] if PPP.contains(&protocol.into()) => (protocol.into(), PPP),
                _ => return None,
            },
            _ => return None,
        };
        (self.is_ipv6, self.named) = (name == names[1], Some((self.at, names)));
        Some(())
    }

    /// Only the IP header itself says its version.
    fn either_ip(&mut self) -> Option<()> {
        (self.is_ipv6, self.named) = (self.data.get(self.at)? >> 4 == 6, None);
        Some(())
    }

    /// An outer IP header without options or fragments, and a tunnel in it that is to be opened.
    fn tunnel(&mut self, tunnels: &Tunnels) -> Option<()> {
        let start = self.at;
        let proto = if self.is_ipv6 {
            let [0x60, .., proto] = self.fix([0xf0, 0, 0, 0, 0, 0, 0xff])? else { return None };
            self.at = start + 40;
            self.shape.ending = Ending::Within { len_at: start + 4, from: self.at.try_into().ok()? };
            proto
        } else {
            let fixed = self.fix([0xff, 0, 0, 0, 0, 0, 0x3f, 0xff, 0, 0xff])?;
            let [0x45, .., 0, 0, _, proto] = fixed else { return None };
            self.at = start + 20;
            self.shape.ending = Ending::Within { len_at: start + 2, from: start.try_into().ok()? };
            proto
        };
        match proto {
            GRE => self.gre(tunnels),
            UDP => {
                let [_, _, high, low, ..] = self.fix([0, 0, 0xff, 0xff, 0, 0, 0, 0])?;
                match tunnels.between(0, u16::from_be_bytes([high, low]))? {
                    Tunnel::Vxlan => self.vxlan(),
                    Tunnel::Geneve => self.geneve(),
                    Tunnel::Gtpu => self.gtp(),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    fn vxlan(&mut self) -> Option<()> {
        let [0x08, ..] = self.fix([0x0c, 0, 0, 0])? else { return None };
        self.tunnel_id(0xffff_ff00);
        self.ethernet()
    }

    fn geneve(&mut self) -> Option<()> {
        let ([words @ 0..64, _], BRIDGED) = (self.fix([0xff, 0])?, self.fix_u16()?) else { return None };
        self.tunnel_id(0xffff_ff00);
        self.at += 4 * usize::from(words);
        self.ethernet()
    }

    fn gtp(&mut self) -> Option<()> {
        let [flags @ 0x30..0x40, 0xff, ..] = self.fix([0xff, 0xff, 0, 0])? else { return None };
        self.tunnel_id(u32::MAX);
        if flags & 0x07 != 0 {
            let [.., mut next] = self.fix([0, 0, 0, if flags & 0x04 == 0 { 0 } else { 0xff }])?;
            while next != 0 {
                let [words] = self.fix([0xff])?;
                self.at += (4 * usize::from(words)).checked_sub(2)?;
                [next] = self.fix([0xff])?;
            }
        }
        self.either_ip()
    }

    /// GRE with at most a key and a sequence number, and ERSPAN II and III in it.
    fn gre(&mut self, tunnels: &Tunnels) -> Option<()> {
        const KEY: u16 = 0x2000;
        const SEQUENCE: u16 = 0x1000;
        let (flags, protocol) =
            (self.fix_u16().filter(|flags| flags & !(KEY | SEQUENCE) == 0)?, self.fix_u16()?);
        let protocol_end = self.at;
        if flags & KEY != 0 {
            self.tunnel_id(u32::MAX);
        }
        self.at += if flags & SEQUENCE == 0 { 0 } else { 4 };
        match protocol {
            0x88be if tunnels.has(Tunnel::Erspan) && flags & SEQUENCE != 0 => {
                self.tunnel_id(0x3ff);
                self.at += 4;
                self.ethernet()
            }
            0x22eb if tunnels.has(Tunnel::Erspan) => {
                self.tunnel_id(0x3ff);
                let [.., 0, has_subheader] = self.fix([0, 0, 0, 0, 0, 0, 0x7c, 0x01])? else { return None };
                self.at += 8 * usize::from(has_subheader);
                self.ethernet()
            }
            BRIDGED if tunnels.has(Tunnel::Gre) => self.ethernet(),
            IPV4 | IPV6 if tunnels.has(Tunnel::Gre) => {
                (self.is_ipv6, self.named) = (protocol == IPV6, Some((protocol_end, [IPV4, IPV6])));
                Some(())
            }
            _ => None,
        }
    }
}
