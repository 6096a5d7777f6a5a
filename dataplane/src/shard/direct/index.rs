//! The numbering of a direct meter's keys.

use std::hint::select_unpredictable;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use icefloe_config::{KeyKind, MAX_BURST, Meter};

use crate::Key;
use crate::cpu::in_vectors;
use crate::packet::Packets;

/// In place of a number: the meter has no counter for this key.
pub const UNMATCHED: u32 = u32::MAX;

/// Up to this many IPv4 networks, a vector pass for each is quicker than a search for each packet.
const FEW_NETWORKS: usize = 16;

const PORTED: [u8; 3] = [6, 17, 132];
const NOWHERE: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// The addresses of one listed network, cut to the meter's prefix length.
#[derive(Clone, Copy, Debug)]
struct Range {
    /// Whether they are IPv6, and the first of them.
    start: (bool, u128),
    /// The bits that are cut.
    shift: u32,
    len: usize,
    /// The number of the first.
    base: usize,
}

pub struct Index {
    kind: KeyKind,
    /// Sorted.
    ranges: Vec<Range>,
}

#[inline(always)]
fn bits(address: IpAddr) -> (bool, u128) {
    match address {
        IpAddr::V4(address) => (false, address.to_bits().into()),
        IpAddr::V6(address) => (true, address.to_bits()),
    }
}

impl Index {
    pub fn new(meter: &Meter) -> Self {
        let mut networks = meter.prefixes.clone();
        networks.sort_by_key(|network| bits(network.network()));
        let mut next = 0usize;
        let ranges = networks.iter().map(|network| {
            let start = bits(network.network());
            let kept = if start.0 { meter.ipv6_prefix } else { meter.ipv4_prefix }.max(network.prefix_len());
            let len = 2usize.saturating_pow((kept - network.prefix_len()).into());
            let base = next;
            next = next.saturating_add(len);
            Range { start, shift: network.max_prefix_len().saturating_sub(kept).into(), len, base }
        });
        Self { kind: meter.key, ranges: ranges.collect() }
    }

    /// How many keys there are.
    pub fn len(&self) -> usize {
        match self.kind {
            KeyKind::Vlan => 1 << 12,
            KeyKind::ServicePort => PORTED.len() << 16,
            _ => self.ranges.last().map_or(0, |last| last.base.saturating_add(last.len)),
        }
    }

    /// The number of the counter that a packet with this key adds to, if it has one.
    #[inline(always)]
    pub fn of(&self, key: &Key) -> Option<usize> {
        match self.kind {
            KeyKind::Vlan => Some(key.vlan().into()),
            KeyKind::ServicePort => {
                // A query names only one port, and a packet rarely has port 0.
                let (low, high) = (key.sport().min(key.dport()), key.sport().max(key.dport()));
                let proto = PORTED.iter().position(|&proto| proto == key.proto())?;
                Some(proto << 16 | usize::from(if low == 0 { high } else { low }))
            }
            _ => {
                let address = bits(if self.kind == KeyKind::Source { key.src() } else { key.dst() });
                let range =
                    self.ranges[..self.ranges.partition_point(|range| range.start <= address)].last()?;
                let offset = address.1.wrapping_sub(range.start.1).unbounded_shr(range.shift);
                let offset = usize::try_from(offset).ok().filter(|&offset| offset < range.len)?;
                (range.start.0 == address.0).then_some(range.base + offset)
            }
        }
    }

    /// [`of`](Self::of) for a whole burst.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "IPv4 addresses, and numbers up to 2^28")]
    pub fn number_all(&self, packets: &Packets, numbers: &mut [u32; MAX_BURST]) {
        let number = |index| self.of(&packets.get(index).key).map_or(UNMATCHED, |number| number as u32);
        let (ipv4, ipv6) = self.ranges.split_at(self.ranges.partition_point(|range| !range.start.0));
        if matches!(self.kind, KeyKind::Vlan | KeyKind::ServicePort) || ipv4.len() > FEW_NETWORKS {
            return (0..packets.len()).for_each(|index| numbers[index] = number(index));
        }
        numbers.fill(UNMATCHED);
        let address_at = if self.kind == KeyKind::Source { 0 } else { 32 };
        for range in ipv4 {
            let (start, base, last) = (range.start.1 as u32, range.base as u32, (range.len - 1) as u32);
            for index in in_vectors(packets.len()) {
                let key = packets.get(index).key;
                let address = ((key.addresses >> address_at) as u32).swap_bytes();
                let offset = address.wrapping_sub(start).unbounded_shr(range.shift);
                let is_inside = (offset <= last) & !key.is_ipv6();
                // A choice between the new number and the old would be a masked store, which is slow on AMD.
                numbers[index] &= select_unpredictable(is_inside, base.wrapping_add(offset), UNMATCHED);
            }
        }
        if !ipv6.is_empty() {
            packets.wide().iter().for_each(|index| numbers[index] = number(index));
        }
    }

    /// The key that a counter stands for.
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes the bits that `of` put there")]
    pub fn key(&self, number: usize) -> Key {
        match self.kind {
            KeyKind::Vlan => Key::default().with_vlan(number as u16),
            KeyKind::ServicePort => Key::new(NOWHERE, NOWHERE, PORTED[number >> 16], 0, number as u16),
            _ => {
                let range = self.ranges[self.ranges.partition_point(|range| range.base <= number) - 1];
                let bits = range.start.1 + ((number - range.base) as u128).unbounded_shl(range.shift);
                let address = if range.start.0 {
                    Ipv6Addr::from(bits).into()
                } else {
                    Ipv4Addr::from(bits as u32).into()
                };
                let (src, dst) =
                    if self.kind == KeyKind::Source { (address, NOWHERE) } else { (NOWHERE, address) };
                Key::new(src, dst, 0, 0, 0)
            }
        }
    }
}
