//! A burst's packets, stored field by field so that a loop across them can be vector code.

use icefloe_config::MAX_BURST;

use super::Packet;
use super::chunk::CHUNK;
use crate::list::{List, ones};
use crate::{Headers, Key, Time};

/// A column has room for a chunk that begins at any index, and for a spare one after it.
const ROWS: usize = MAX_BURST + 2 * CHUNK;

const _: () = assert!(cfg!(target_endian = "little"), "a head is written in half words, the low one first");

/// The parsed packets of one burst.
///
/// An index below [`MAX_BURST`] but past the end gives some earlier packet, so a loop may run on to
/// a whole number of vectors.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Packets {
    /// The first two words of each key, which are all of an IPv4 one.
    heads: [[u64; 2]; ROWS],
    /// The two addresses, written only for IPv6. Their first words are in the head, and of no use here.
    addresses: [[u8; 32]; MAX_BURST],
    tunnels: [u32; MAX_BURST],
    bytes: [u32; ROWS],
    tcp_flags: [u8; ROWS],
    /// Written only for frames that have their own time.
    times: [Time; MAX_BURST],
    /// Written only for a meter that reports them.
    headers: [Headers; MAX_BURST],
    /// The packets whose key has more than its head: those that are IPv6 or have a tunnel's ID. In no order.
    wide: List,
    /// The time of the latest frame that had its own, skipped or not. It outlasts the burst.
    pub(super) last_frame_time: Time,
    pub(super) len: usize,
    has_tunnels: bool,
}

impl Packets {
    /// No packets.
    pub fn new() -> Box<Self> {
        Box::new(Self {
            heads: [[0; 2]; _],
            addresses: [[0; _]; _],
            tunnels: [0; _],
            bytes: [0; _],
            tcp_flags: [0; _],
            times: [Time(0); _],
            headers: [Headers::default(); _],
            wide: List::EMPTY,
            last_frame_time: Time(0),
            len: 0,
            has_tunnels: false,
        })
    }

    /// Makes room for the next burst.
    #[inline]
    pub fn clear(&mut self) {
        if self.has_tunnels {
            self.tunnels.fill(0);
        }
        self.wide.clear();
        (self.len, self.has_tunnels) = (0, false);
    }

    /// How many there are.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.min(MAX_BURST)
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The sum of their IP lengths.
    #[inline]
    pub(crate) fn total_bytes(&self) -> u64 {
        self.bytes[..self.len()].iter().map(|&bytes| u64::from(bytes)).sum()
    }

    /// Whether any is IPv6.
    #[inline]
    pub fn has_ipv6(&self) -> bool {
        self.wide.iter().any(|index| self.get(index).key.is_ipv6())
    }

    /// Whether any may have a tunnel's ID. If not, the wide ones are all IPv6.
    #[inline(always)]
    pub(crate) fn has_tunnels(&self) -> bool {
        self.has_tunnels
    }

    #[inline(always)]
    pub(crate) fn wide(&self) -> &List {
        &self.wide
    }

    #[inline(always)]
    pub(crate) fn last_frame_time(&self) -> Time {
        self.last_frame_time
    }

    /// Stores any packet.
    #[inline(always)]
    pub(super) fn set(&mut self, index: usize, Packet { key, bytes, tcp_flags }: &Packet) {
        let index = index % MAX_BURST;
        (self.heads[index], self.bytes[index]) = ([key.addresses, key.rest], *bytes);
        self.tcp_flags[index] = *tcp_flags;
        self.addresses[index][4..16].copy_from_slice(&key.tail[..12]);
        self.addresses[index][20..].copy_from_slice(&key.tail[12..]);
        self.wide.push_if(key.is_ipv6(), index);
        self.set_tunnel(index, key.tunnel);
    }

    /// Writes the heads, in half words, the lengths and the TCP flags of eight rows.
    #[inline(always)]
    pub(super) fn set_rows(
        &mut self,
        first: usize,
        heads: [[u32; 4]; 8],
        bytes: [u32; 8],
        tcp_flags: [u8; 8],
    ) {
        let rows = first.min(ROWS - 8)..first.min(ROWS - 8) + 8;
        self.heads[rows.clone()].copy_from_slice(&bytemuck::cast::<_, [[u64; 2]; 8]>(heads));
        self.bytes[rows.clone()].copy_from_slice(&bytes);
        self.tcp_flags[rows].copy_from_slice(&tcp_flags);
    }

    #[inline(always)]
    pub(super) fn copy_row(&mut self, from: usize, to: usize) {
        (self.heads[to], self.bytes[to]) = (self.heads[from], self.bytes[from]);
        self.tcp_flags[to] = self.tcp_flags[from];
    }

    /// Adds what a row lacks if it is IPv6, from the header with the ports and from TCP's flag byte, for which
    /// the row has had a mask.
    #[inline(always)]
    pub(super) fn complete_ipv6(&mut self, index: usize, header: &[u8; 44], tcp_flags: Option<&u8>) {
        let index = index % MAX_BURST;
        let head: &mut [u8; 16] = bytemuck::cast_mut(&mut self.heads[index]);
        head[4..8].copy_from_slice(&header[24..28]);
        head[8..12].copy_from_slice(&header[40..]);
        self.addresses[index].copy_from_slice(&header[8..40]);
        self.tcp_flags[index] &= tcp_flags.unwrap_or(&0);
    }

    /// Notes that the packet at `first + i` is IPv6, for each bit `i` of `rows`.
    #[inline(always)]
    pub(super) fn list_as_wide(&mut self, first: usize, rows: u32) {
        self.wide.extend(ones(rows).map(|row| first + row));
    }

    /// Takes away the packets at `first + i` for each bit `i` of `holes`, and closes the gaps.
    #[cold]
    pub(super) fn remove(&mut self, first: usize, holes: u32) {
        let end = std::mem::replace(&mut self.len, first);
        self.wide.retain(|index| index < first);
        for from in (first..end).filter(|from| holes >> (from - first) & 1 == 0) {
            self.set(self.len, &self.get(from));
            self.set_time(self.len, self.time(from));
            self.set_headers(self.len, self.headers(from));
            self.len += 1;
        }
    }

    /// Puts an ingress port into one packet's key.
    #[inline(always)]
    pub(crate) fn set_port(&mut self, index: usize, port: u16) {
        self.heads[index % MAX_BURST][1] = self.get(index).key.with_port(port).rest;
    }

    #[inline(always)]
    pub(super) fn set_vlan(&mut self, index: usize, vlan: u16) {
        self.heads[index % MAX_BURST][1] = self.get(index).key.with_vlan(vlan).rest;
    }

    /// Gives a packet its tunnel's ID, once its head is stored.
    #[inline(always)]
    pub(super) fn set_tunnel(&mut self, index: usize, tunnel: u32) {
        self.tunnels[index % MAX_BURST] = tunnel;
        self.has_tunnels |= tunnel != 0;
        self.wide.push_if((tunnel != 0) & !self.get(index).key.is_ipv6(), index);
    }

    #[inline(always)]
    pub(super) fn set_time(&mut self, index: usize, time: Time) {
        self.times[index % MAX_BURST] = time;
    }

    /// Notes the header fields of one packet.
    #[inline(always)]
    pub(super) fn set_headers(&mut self, index: usize, headers: Headers) {
        self.headers[index % MAX_BURST] = headers;
    }

    /// The header fields of one packet, if the parser keeps them.
    #[inline(always)]
    pub fn headers(&self, index: usize) -> Headers {
        self.headers[index % MAX_BURST]
    }

    /// One packet. What the caller does not use of it is not read.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Packet {
        let index = index % MAX_BURST;
        let [addresses, rest] = self.heads[index];
        let mut key = Key { addresses, rest, tunnel: self.tunnels[index], ..Key::default() };
        let ipv6 = u64::from(key.is_ipv6()).wrapping_neg();
        let tail = self.ipv6_key(index).words();
        key.tail = bytemuck::cast([tail[2] & ipv6, tail[3] & ipv6, tail[4] & ipv6]);
        Packet { key, bytes: self.bytes[index], tcp_flags: self.tcp_flags[index] }
    }

    /// The key of a packet that is known to be IPv6, without its tunnel.
    #[inline(always)]
    pub(crate) fn ipv6_key(&self, index: usize) -> Key {
        let [addresses, rest] = self.heads[index % MAX_BURST];
        Key { addresses, rest, ..Key::v6(&self.addresses[index % MAX_BURST], 0, [0; 4]) }
    }

    /// The first 16 of each key's [bytes](Key::as_bytes), side by side.
    #[inline]
    pub fn heads(&self) -> &[u8] {
        bytemuck::cast_slice(&self.heads[..self.len()])
    }

    /// The time of a packet whose frame had its own.
    #[inline(always)]
    pub(crate) fn time(&self, index: usize) -> Time {
        self.times[index % MAX_BURST]
    }
}
