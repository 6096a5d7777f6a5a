//! Reading a chunk's frames as if they had one shape.
//!
//! ```text
//!           8 bytes before IP │ 24 bytes of IP and ports
//!           ┌────────┬────────┬────────┬────────┬────────┬────────┬────────┬────────┐
//! IPv4      │  the pattern's  │version │fragment│protocol│ source │ destin.│ ports  │
//!           │   end, with the │ length │        │        │        │        │        │
//! IPv6      │   last EtherType│version │ length │ source │        │        │        │
//!           │                 │        │protocol│        │        │        │        │
//!           └────────┴────────┴────────┴────────┴────────┴────────┴────────┴────────┘
//! ```
//!
//! That *window* of eight frames is a square of words. Transposed, each field is a vector, so one pass without
//! a branch checks and stores the packets of both versions. Only what lies outside it is read frame by frame.

use icefloe_config::MAX_BURST;

use super::{Ending, Keep, PATTERN_LEN, PATTERN_START, Shape};
use crate::Headers;
use crate::cpu::{Lanes, Vectors};
use crate::key::bit;
use crate::list::ones;
use crate::packet::Packets;
use crate::packet::chunk::{CHUNK, Chunk};
use crate::packet::transport::{TCP, TCP_FLAGS, UDP};
use crate::packet::tunnel::Tunnels;

/// The bytes of a window that lie before the IP header.
pub const BEFORE_IP: usize = 8;

#[expect(clippy::cast_possible_truncation, reason = "it is 13")]
const FLAGS_AT: u32 = TCP_FLAGS as u32;

/// An IPv4 packet is read up to TCP's flags. A shorter one is left to the walk.
const SHORTEST_IPV4: usize = 20 + TCP_FLAGS + 1;

/// The smallest IPv6 frames that a generator sends hold a UDP header and little more, so only the ports must be there.
const SHORTEST_IPV6: usize = 40 + 4;

/// The four words from `at` on, of each of eight frames.
#[inline(always)]
fn words<V: Vectors>(v: V, frames: &[&[u8]; 8], at: usize) -> [V::Lanes; 4] {
    let mut rows = [&[0; 16]; 8];
    for (row, frame) in rows.iter_mut().zip(frames) {
        *row = &frame[at..at + 16].as_chunks().0[0];
    }
    v.transpose(rows)
}

/// The number in the first two bytes of each word.
#[inline(always)]
fn big_endian<V: Vectors>(v: V, words: V::Lanes) -> V::Lanes {
    (words & v.all(0xff)) << 8 | words >> 8 & v.all(0xff)
}

impl Shape {
    /// Stores the packet of each of the `pending` frames that has this shape, at its own index after the packets
    /// that there are, and returns those frames. `is_first` says that no frame of the chunk is stored yet.
    #[inline(always)]
    pub(super) fn read(
        &self,
        vectors: impl Vectors,
        (chunk, pending, is_first): (&Chunk<'_>, u32, bool),
        (tunnels, keep): (&Tunnels, Keep),
        packets: &mut Packets,
    ) -> u32 {
        // The vector pass writes a row for every frame, fit or not. So a later shape gets the spare rows.
        let first = packets.len % MAX_BURST;
        let rows = if is_first { first } else { first + CHUNK };
        let [mut taken, ipv6] = match self.far_parts > 0 || self.ending != Ending::Anywhere || tunnels.any() {
            false => self.read_groups::<false>(vectors, (chunk, pending), tunnels, packets, rows),
            true => self.read_groups::<true>(vectors, (chunk, pending), tunnels, packets, rows),
        };
        taken &= pending & self.only_ipv6.map_or(u32::MAX, |only| if only { ipv6 } else { !ipv6 });
        if !is_first {
            ones(taken).for_each(|index| packets.copy_row(rows + index, first + index));
        }
        for index in ones(taken & ipv6) {
            let ip = chunk.data[index].get(self.ip..).unwrap_or_default();
            match ip.first_chunk::<SHORTEST_IPV6>() {
                Some(header) => packets.complete_ipv6(first + index, header, ip.get(40 + TCP_FLAGS)),
                None => taken ^= 1 << index,
            }
        }
        if tunnels.any() {
            for index in ones(taken & ipv6) {
                taken ^= u32::from(tunnels.may_open_udp(&packets.get(first + index).key)) << index;
            }
        }
        packets.list_as_wide(first, taken & ipv6);
        if (keep.vlan && self.vlan.mask != 0) || keep.tunnel || keep.headers {
            ones(taken).for_each(|index| self.read_further(chunk.data[index], keep, packets, first + index));
        }
        taken
    }

    /// [`read_group`](Self::read_group) for each eight frames that have a `pending` one.
    #[inline(always)]
    fn read_groups<const FAR: bool>(
        &self,
        vectors: impl Vectors,
        (chunk, pending): (&Chunk<'_>, u32),
        tunnels: &Tunnels,
        packets: &mut Packets,
        rows: usize,
    ) -> [u32; 2] {
        let (mut fitting, mut ipv6) = (0, 0);
        for (group, frames) in chunk.data.as_chunks().0.iter().zip(chunk.wire_lens.as_chunks().0).enumerate()
        {
            if pending >> (8 * group) & 0xff != 0 {
                let its = self.read_group::<_, FAR>(vectors, frames, tunnels, packets, rows + 8 * group);
                (fitting, ipv6) = (fitting | its[0] << (8 * group), ipv6 | its[1] << (8 * group));
            }
        }
        [fitting, ipv6]
    }

    /// Writes eight frames' rows from `row` on. Returns those that have this shape and hold plain TCP or UDP,
    /// without options, extension headers or fragments; and those that are IPv6. Without `FAR`, all that must
    /// be checked lies in the window.
    #[inline(always)]
    fn read_group<V: Vectors, const FAR: bool>(
        &self,
        v: V,
        (frames, wire_lens): (&[&[u8]; 8], &[u32; 8]),
        tunnels: &Tunnels,
        packets: &mut Packets,
        row: usize,
    ) -> [u32; 2] {
        let ip = self.ip.clamp(BEFORE_IP, PATTERN_LEN);
        let mut heads = [&[][..]; 8];
        for (head, frame) in heads.iter_mut().zip(frames) {
            // A frame that is too short reads as zeros, which are no version of IP.
            let whole =
                if frame.len() < ip + SHORTEST_IPV4 { &[0; PATTERN_LEN + SHORTEST_IPV4][..] } else { frame };
            *head = &whole[..ip + SHORTEST_IPV4];
        }
        // The words are little-endian, so a header's first byte is the lowest.
        let [early, late, first, second] = words(v, &heads, ip - BEFORE_IP);
        let [third, source, destination, ports] = words(v, &heads, ip + 8);
        let [.., ending_with_flags] = words(v, &heads, ip + SHORTEST_IPV4 - 16);
        let byte = v.all(0xff);
        let is_ipv6 = (first & v.all(0xf0)).equals(v.all(0x60));
        let has_pattern = (early & v.all(self.near_masks[0])).equals(v.all(self.near_values[0]))
            & (late & v.all(self.near_masks[1]))
                .equals(is_ipv6.select(v.all(self.before_ipv6), v.all(self.near_values[1])));
        let proto = is_ipv6.select(second >> 16, third >> 8) & byte;
        let len = big_endian(v, is_ipv6.select(second, first >> 16));
        let is_plain = is_ipv6 | (first & byte | second & v.all(0xff3f_0000)).equals(v.all(0x45));
        let is_tcp = proto.equals(v.all(TCP.into()));
        // A packet that ends before TCP's flags is left to the walk, but for UDP over IPv6.
        let too_short = is_ipv6.select(is_tcp.select(v.all(FLAGS_AT), v.all(7)), v.all(20 + FLAGS_AT));
        let (is_udp, bytes) = (proto.equals(v.all(UDP.into())), len + (is_ipv6 & v.all(40)));
        let mut fits = has_pattern & is_plain & len.exceeds(too_short) & (is_tcp | is_udp);
        if FAR {
            fits = fits & self.fits_far(v, &heads, (frames, wire_lens), bytes);
            // IPv4 that may be a tunnel to open is left to another shape, or to the walk.
            for port in tunnels.ports().map(|port| u32::from(port.swap_bytes())) {
                let has_port =
                    (ports >> 16).equals(v.all(port)) | (ports & v.all(0xffff)).equals(v.all(port));
                fits = (has_port & is_udp).select(fits & is_ipv6, fits);
            }
        }

        let rest = proto | is_ipv6 & v.all(1 << (bit::IPV6 - 32));
        let heads = V::Lanes::interleave([is_ipv6.select(third, source), destination, ports, rest]);
        // IPv6 has its flags outside the window, and gets here only the mask for them.
        let flags = (ending_with_flags | is_ipv6) & is_tcp;
        packets.set_rows(row, heads, bytes.words(), flags.top_bytes());
        [fits.bits(), is_ipv6.bits()]
    }

    /// The frames that have the pattern before the window too, and whose IP packet of `bytes` ends where it must.
    #[inline(always)]
    fn fits_far<V: Vectors>(
        &self,
        v: V,
        heads: &[&[u8]; 8],
        (frames, wire_lens): (&[&[u8]; 8], &[u32; 8]),
        bytes: V::Lanes,
    ) -> V::Lanes {
        let end = bytes + v.all(u32::try_from(self.ip).unwrap_or(0));
        let mut fits = match self.ending {
            Ending::Anywhere => v.all(u32::MAX),
            Ending::WithFrame => {
                let len =
                    |lane: usize| u32::try_from(frames[lane].len()).unwrap_or(u32::MAX).max(wire_lens[lane]);
                let padding = v.lanes(std::array::from_fn(len)) - end;
                padding.exceeds(v.all(u32::MAX)) & v.all(65).exceeds(padding)
            }
            Ending::Within { len_at, from } => {
                (big_endian(v, words(v, heads, len_at)[0]) + v.all(from + 1)).exceeds(end)
            }
        };
        let parts =
            self.masks[PATTERN_START..].as_chunks().0.iter().zip(self.values[PATTERN_START..].as_chunks().0);
        for (part, (&masks, &values)) in parts.take(self.far_parts).enumerate() {
            let [masks, values]: [[u32; 4]; 2] = bytemuck::cast::<[[u8; 16]; 2], _>([masks, values]);
            for (word, lanes) in words(v, heads, PATTERN_START + 16 * part).into_iter().enumerate() {
                fits = fits & (lanes & v.all(masks[word])).equals(v.all(values[word]));
            }
        }
        fits
    }

    /// Stores the fields that only some meters need.
    #[inline(always)]
    fn read_further(&self, data: &[u8], keep: Keep, packets: &mut Packets, index: usize) {
        if keep.vlan {
            packets.set_vlan(index, (self.vlan.read(data) & 0xfff) as u16);
        }
        if keep.tunnel {
            packets.set_tunnel(index, self.tunnel.read(data));
        }
        if keep.headers {
            let (ip, mac) =
                (&data[self.ip..], |at| std::array::from_fn(|byte| data[self.ethernet + at + byte]));
            let (tos, ttl) = if ip[0] >> 4 == 6 { (ip[0] << 4 | ip[1] >> 4, ip[7]) } else { (ip[1], ip[8]) };
            packets.set_headers(index, Headers::new(tos, ttl, mac(6), mac(0)));
        }
    }
}
