//! Counts for each address that an alert watches, of which only the busy ones reach the control thread.
//!
//! An address first counts in a small slot. Once it passes a floor, far below its threshold, it moves
//! to the list of busy hosts. Every count is a lower bound, so none can raise a false alert.
//!
//! The addresses of one /16 or /112 have consecutive slots, and never meet. Others can: their packets
//! then cancel, as in Misra and Gries's summary, so the busier wins. Each interval has a new secret,
//! so the same two do not meet again.

use std::net::IpAddr;

use icefloe_estimator::Random;

use super::plan::Watch;
use super::traffic::{Counts, Traffic};
use crate::cpu::prefetch;
use crate::packet::Packets;

const MOST_SLOTS: usize = 1 << 18;
const MOST_BUSY: usize = 1 << 16;

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    tag: u32,
    /// 0 in a vacant slot.
    packets: u32,
    bytes: u32,
    /// The host's place in the list of busy ones, counted from 1.
    busy: u32,
}

/// An address's slot, and what tells it from others that have the same.
#[derive(Clone, Copy, Default)]
pub(super) struct Hash {
    slot: u32,
    tag: u32,
}

#[derive(Debug)]
pub(super) struct Hosts {
    slots: Vec<Slot>,
    /// Never longer than the capacity that it is made with.
    pub busy: Vec<(IpAddr, Traffic)>,
    secret: [u64; 2],
}

impl Hosts {
    pub fn new(addresses: usize) -> Self {
        // Hosts that are listed one by one are scattered, and need far more slots than they are.
        let slots = if addresses == 0 {
            1
        } else {
            (2 * addresses.clamp(1 << 13, MOST_SLOTS / 2)).next_power_of_two()
        };
        let busy = Vec::with_capacity(addresses.min(MOST_BUSY));
        Self { slots: vec![Slot::default(); slots], busy, secret: [0; 2] }
    }

    #[inline(always)]
    pub fn are_watched(&self) -> bool {
        self.busy.capacity() > 0
    }

    pub fn clear(&mut self, random: &mut Random) {
        self.slots.fill(Slot::default());
        self.busy.clear();
        self.secret = [random.bits(), random.bits()];
    }

    /// Hashes an address, and prefetches its slot.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "each cast picks some bits out of a word")]
    pub fn hash(&self, address: u128) -> Hash {
        let (high, low) = ((address >> 64) as u64 ^ self.secret[0], (address as u64 >> 16) ^ self.secret[1]);
        let product = u128::from(high) * u128::from(low);
        let hash = product as u64 ^ (product >> 64) as u64;
        let slot = (hash as usize).wrapping_add(usize::from(address as u16)) & (self.slots.len() - 1);
        prefetch(&self.slots, slot);
        // A table of less than a /16 has several addresses of one in a slot.
        Hash { slot: slot as u32, tag: (hash >> 32) as u32 ^ u32::from(address as u16) }
    }

    /// Counts one of a burst's packets for its destination if `is_in`, and else for its source.
    #[inline(always)]
    pub fn add(&mut self, hash: Hash, (packets, index): (&Packets, usize), is_in: bool, watch: &Watch) {
        let (slot, packet) = (&mut self.slots[hash.slot as usize], &packets.get(index));
        if slot.packets == 0 {
            *slot = Slot { tag: hash.tag, ..Slot::default() };
        }
        if slot.tag != hash.tag {
            slot.packets -= u32::from(slot.busy == 0);
            slot.bytes = slot.bytes.saturating_sub(packet.bytes);
        } else if let Some((_, traffic)) = self.busy.get_mut((slot.busy as usize).wrapping_sub(1)) {
            traffic.counts.add(packet.bytes);
            traffic.leaders.vote(packet, watch.by_packets);
        } else {
            slot.packets = slot.packets.saturating_add(1);
            slot.bytes = slot.bytes.saturating_add(packet.bytes);
            let is_busy = slot.packets >= watch.floor_packets || slot.bytes >= watch.floor_bytes;
            if is_busy && self.busy.len() < self.busy.capacity() {
                let counts = Counts { packets: slot.packets.into(), bytes: slot.bytes.into() };
                let mut traffic = Traffic { counts, ..Traffic::default() };
                traffic.leaders.vote(packet, watch.by_packets);
                let key = packets.get(index).key;
                self.busy.push((if is_in { key.dst() } else { key.src() }, traffic));
                slot.busy = u32::try_from(self.busy.len()).unwrap_or(0);
            }
        }
    }
}
