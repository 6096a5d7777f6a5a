//! The flow table, one flow at a time: finding its slot, giving it one, reading it and ending it.

use icefloe_config::Counters;

use super::entries::{Entries, Entry};
use super::hash::{Hasher, Probe};
use super::sweep::Sweep;
use crate::cpu::{BASELINE, Simd};
use crate::fold::Folder;
use crate::list::ones;
use crate::packet::Packet;
use crate::rings::Outbox;
use crate::shard::Arrivals;
use crate::shard::block::{HEAVY, Layout, Place, TOUCHED, flag_marks};
use crate::shard::buckets::Buckets;
use crate::shard::timeouts::{Limits, refine};
use crate::tally::ShardTally;
use crate::{End, Key, Record, Time};

pub struct Table<L, E> {
    pub buckets: Buckets<L>,
    pub entries: Entries<L, E>,
    pub hasher: Hasher,
    pub simd: Simd,
    /// Whether the meter keys on the VLAN or the port, so that an IPv4 key can be wide too.
    pub has_wide_ipv4_keys: bool,
    pub limits: Limits,
    pub sweep: Sweep,
    /// With this many flows held, a new one stops looking for room past its home block.
    pub crowded: u64,
    /// When the last burst came: no flow's last packet is later.
    pub latest: Time,
    /// Packets that found neither a slot nor room in the ring to make one.
    pub other: Option<Record>,
    pub folder: Folder,
    pub tally: ShardTally,
}

impl<L: Layout, E: Entry> Table<L, E> {
    /// In this many blocks a matching tag is taken for the flow. That is 24 tags of 28 bits,
    /// so a new flow is mistaken for another with a probability below 1e-7.
    pub const TRUSTED_PROBES: usize = if E::PRECISE { 0 } else { 24 / L::SLOTS };

    #[inline(always)]
    pub fn held(&self) -> u64 {
        self.tally.held
    }

    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "a table has fewer than 2^31 blocks")]
    pub fn block_count(&self) -> u32 {
        self.buckets.blocks.len() as u32
    }

    /// Where the search for a reduced key begins.
    #[inline(always)]
    pub fn home(&self, key: &Key) -> Probe {
        Probe::home::<L>(self.hasher.hash(key), self.block_count())
    }

    /// The slot of the flow with this reduced key. Past the first `trusted` blocks, the full key is compared.
    #[inline(always)]
    pub fn find(&self, key: &Key, mut probe: Probe, trusted: usize) -> Option<Place> {
        for distance in 0..Probe::MOST {
            let block = &self.buckets.blocks[probe.block as usize];
            for slot in ones(block.tagged(BASELINE, probe.tag)) {
                let place = Place { block: probe.block as usize, slot };
                if distance < trusted || self.entries.has_key(place, key) {
                    return Some(place);
                }
            }
            if !block.has_overflowed() {
                break;
            }
            probe = probe.next(self.block_count());
        }
        None
    }

    /// Counts a packet that the burst's stages found no slot for. It searches again, since an earlier packet
    /// may have begun its flow since. `victim` is the slot of its home block to take, if it must take one.
    #[inline(never)]
    pub fn count_miss(
        &mut self,
        arrivals: Arrivals<'_>,
        index: usize,
        home: Probe,
        victim: Option<u8>,
        outbox: &mut Outbox,
    ) {
        let (packet, now) = (arrivals.packets.get(index), arrivals.time(index));
        let key = self.hasher.reduce(&packet.key);
        if let Some(place) = self.find(&key, home, Self::TRUSTED_PROBES)
            && (!E::PRECISE || self.extend_record(place, now, outbox))
        {
            return self.count_one(place, &packet, TOUCHED);
        }
        self.folder.note_new_flow(&key);
        let Some((place, distance)) = self.vacancy(home).or_else(|| self.evict(home, victim, now, outbox))
        else {
            return self.count_unkeyed(&packet, now);
        };
        self.count_overflows(home, place, 1);
        self.buckets.blocks[place.block].set_tag(place.slot, home.tag);
        self.entries.insert(place, &key, distance > 0, now, arrivals.packets.headers(index));
        self.sweep.expect(place, if E::PRECISE { self.limits.deadline((now, now)) } else { now });
        self.tally.flows += 1;
        self.tally.held += 1;
        // A flow's first packet leaves it untouched: its entry has that time exactly.
        self.count_one(place, &packet, 0);
    }

    #[inline(always)]
    fn count_one(&mut self, place: Place, packet: &Packet, marks: u32) {
        if L::EXACT {
            let marks = if self.entries.get_mut(place).count_exactly(packet) { HEAVY } else { 0 };
            return self.buckets.blocks[place.block].mark(place.slot, marks);
        }
        self.buckets.blocks[place.block].mark(place.slot, marks | flag_marks(packet.tcp_flags));
        self.entries.get_mut(place).key_mut().note_flags(packet.tcp_flags);
        self.buckets.add(place, packet.bytes, Some(&mut self.entries));
    }

    #[cold]
    fn count_unkeyed(&mut self, packet: &Packet, now: Time) {
        let other = self.other.get_or_insert(Record {
            key: Key::OTHER,
            first: now,
            end: End::NoRoom,
            ..Record::default()
        });
        other.packets += 1;
        other.bytes += u64::from(L::counted(packet.bytes));
        other.last = now.max(other.last);
        self.tally.unkeyed += 1;
    }

    /// Notes a packet's time in a precise entry, unless a timeout ends the record first. Says which.
    #[inline(always)]
    fn extend_record(&mut self, place: Place, now: Time, outbox: &mut Outbox) -> bool {
        let (first, last) = self.entries.span(place, now);
        if let Some(end) = self.limits.end((first, last), now).filter(|_| outbox.has_room()) {
            self.end(place, end, now, outbox);
            self.buckets.downscale(place.block, &mut self.entries);
            return false;
        }
        self.entries.get_mut(place).set_span((first.min(now), last.max(now)));
        true
    }

    /// The first vacant slot of a probe sequence, and how many blocks come before its own.
    #[inline(always)]
    pub fn vacancy(&self, mut probe: Probe) -> Option<(Place, usize)> {
        let tries = if self.held() < self.crowded { Probe::MOST } else { 1 };
        for distance in 0..tries {
            if let Some(slot) = ones(self.buckets.blocks[probe.block as usize].vacant()).next() {
                return Some((Place { block: probe.block as usize, slot }, distance));
            }
            probe = probe.next(self.block_count());
        }
        None
    }

    /// The slot of a full block that is best given up: that of a flow that is not heavy, then small, then
    /// idle. The newcomer's tag breaks ties, so that in a flood a flow has some time to show that it is more
    /// than one packet.
    #[inline(always)]
    pub fn victim(&self, home: Probe) -> Place {
        let (block, turn) = (&self.buckets.blocks[home.block as usize], home.tag >> 16);
        let mut least = u32::MAX;
        for slot in (0..16).take(L::SLOTS) {
            let cell = block.cell(slot as usize).word;
            let size = cell >> if matches!(L::COUNTERS, Counters::Ice) { 27 } else { 24 };
            let rank = (cell & HEAVY) << 8 | size << 1 | cell & TOUCHED;
            least = least.min(rank << 8 | ((slot ^ turn) % 16) << 4 | slot);
        }
        Place { block: home.block as usize, slot: least as usize % 16 }
    }

    /// Makes a vacancy in a full home block by exporting a flow early, unless the ring has no room for that.
    #[inline(always)]
    fn evict(
        &mut self,
        home: Probe,
        victim: Option<u8>,
        now: Time,
        outbox: &mut Outbox,
    ) -> Option<(Place, usize)> {
        if !outbox.has_room() {
            return None;
        }
        let place = match victim {
            Some(slot) => Place { block: home.block as usize, slot: slot.into() },
            None => self.victim(home),
        };
        // In a capture the sweep may not yet have met a flow whose time is up.
        let timeout = if E::PRECISE { self.limits.end(self.entries.span(place, now), now) } else { None };
        self.end(place, timeout.unwrap_or(End::NoRoom), now, outbox);
        self.tally.early_exports += u64::from(timeout.is_none());
        Some((place, 0))
    }

    /// Moves a heavy flow that overflowed to its home block, once that has a vacancy. Most of a link's packets
    /// are of heavy flows, and are then found at the first line.
    #[inline(always)]
    pub fn move_home_if_heavy(&mut self, place: Place, home: Probe) {
        if home.block as usize != place.block {
            self.try_move(place, home);
        }
    }

    #[inline(never)]
    fn try_move(&mut self, from: Place, home: Probe) {
        let block = home.block as usize;
        let Some(to) = ones(self.buckets.blocks[block].vacant()).next().map(|slot| Place { block, slot })
        else {
            return;
        };
        // An earlier packet of the burst may have moved the flow already.
        let is_there = self.buckets.blocks[from.block].tag(from.slot) == home.tag;
        if is_there && self.sweep.allows_move(from, to) && self.buckets.move_heavy(from, to) {
            self.count_overflows(home, from, -1);
            self.buckets.blocks[from.block].set_tag(from.slot, 0);
            self.buckets.blocks[to.block].set_tag(to.slot, home.tag);
            self.entries.move_home(from, to);
            self.sweep.expect(to, Time(0));
        }
    }

    /// Counts a flow in or out of each block that it passed on its way to `place`.
    #[inline(always)]
    fn count_overflows(&mut self, mut probe: Probe, place: Place, change: i8) {
        while probe.block as usize != place.block {
            self.buckets.blocks[probe.block as usize].add_overflow(change);
            probe = probe.next(self.block_count());
        }
    }

    /// The open record of the flow in `place`.
    #[inline(always)]
    pub fn record(&self, place: Place, now: Time) -> Record {
        let (entry, cell) = (self.entries.get(place), self.buckets.cell(place));
        let (first, noted) = self.entries.span(place, now);
        let mut record = Record {
            key: self.entries.key(place),
            first,
            last: if !E::PRECISE && cell.has(TOUCHED) { self.latest } else { noted },
            headers: self.entries.headers(place),
            ..Record::default()
        };
        if let Some(counts) = entry.counts() {
            (record.packets, record.bytes, record.tcp_flags) =
                (counts.packets, counts.bytes, counts.tcp_flags);
        } else {
            let dither = self.buckets.blocks[place.block].tag(place.slot).into();
            self.buckets.read(place, entry.key().carried, dither, &mut record);
            record.tcp_flags = entry.key().rare_flags() | cell.tcp_flags();
        }
        record
    }

    /// Exports a flow and leaves its slot vacant. The outbox must have room.
    pub fn end(&mut self, place: Place, end: End, now: Time, outbox: &mut Outbox) {
        let mut record = self.record(place, now);
        record.end = refine(end, record.tcp_flags);
        if self.entries.get(place).key().is_displaced() {
            self.count_overflows(self.home(&record.key), place, -1);
        }
        if !self.folder.absorb(&record) {
            outbox.push(record);
        }
        self.entries.remove(place);
        self.buckets.clear(place);
        self.buckets.blocks[place.block].set_tag(place.slot, 0);
        self.tally.held -= 1;
    }
}
