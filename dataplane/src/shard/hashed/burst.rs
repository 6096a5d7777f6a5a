//! One burst through a hashed table, in the stages that the [shard's overview](crate::shard) lists.
//!
//! Slots change hands only after the count stage, so until then a slot that has been found stays its flow's.

use std::hint::select_unpredictable;

use icefloe_config::MAX_BURST;

use super::entries::Entry;
use super::hash::{Hasher, Probe};
use super::table::Table;
use crate::cpu::{Kernel, Vectors, in_vectors, prefetch};
use crate::list::List;
use crate::packet::Packets;
use crate::rings::Outbox;
use crate::shard::Arrivals;
use crate::shard::block::{Block, COMMON_FLAGS, HEAVY, Layout, MISS};
use crate::shard::buckets::Batch;
use crate::shard::timeouts::Limits;

/// The blocks of this few flows stay in the cache, where a prefetch only costs time.
const CACHED_FLOWS: u64 = 8192;

/// A block is asked for this many lookups before its own, so that the lookups fill the wait.
const AHEAD: usize = 64;

/// Counts a burst.
pub struct Pipeline<'a, L, E> {
    pub table: &'a mut Table<L, E>,
    pub stages: &'a mut Stages<L>,
    pub arrivals: Arrivals<'a>,
    pub outbox: &'a mut Outbox,
}

impl<L: Layout, E: Entry> Kernel for Pipeline<'_, L, E> {
    #[inline(always)]
    fn run(self, vectors: impl Vectors) {
        let Self { table, stages, arrivals, outbox } = self;
        let packets = arrivals.packets;

        // 1. Hash each key to a tag and a home block.
        stages.hash(vectors, &table.hasher, table.block_count(), packets);
        // 2. Look up the tag in that block.
        stages.lookup(vectors, table, packets.len());
        // 3. Probe further blocks for the flows that overflowed.
        stages.probe(vectors, table, packets.len());
        // 4. Verify the full key, and note the packet's time, where a tag is not enough.
        stages.verify(table, arrivals);

        // The misses have no slot. Those of a flood are folded, and need none. The lines of the others are
        // fetched while the hits are counted.
        stages.misses.select(vectors, packets.len(), |index| stages.batch.is_miss(index));
        table.folder.count(&mut stages.misses, packets, &stages.hashes, arrivals.now);
        stages.prefetch_slots(table);

        // 5. Count the hits. Exact counts lie beside the key, and were added as that was verified.
        if !L::EXACT {
            stages.count(vectors, table, packets);
        }
        for index in stages.batch.spilled.iter() {
            table.move_home_if_heavy(stages.batch.place(index), stages.home(index));
        }
        // 6. Insert the misses as new flows, in the order in which they came.
        for index in stages.misses.iter() {
            table.count_miss(arrivals, index, stages.home(index), stages.victims[index], outbox);
        }
    }
}

/// What the stages tell each other, by the packet's index.
#[repr(C, align(64))]
pub struct Stages<L> {
    batch: Batch<L>,
    hashes: [u64; MAX_BURST],
    homes: [u32; MAX_BURST],
    tags: [u32; MAX_BURST],
    /// The number of each hit's slot, if entries are precise.
    numbers: [u32; MAX_BURST],
    /// For a miss that found no vacant slot, the one to take.
    victims: [Option<u8>; MAX_BURST],
    /// Packets whose tag has not been found yet.
    searching: List,
    /// Packets that are IPv4 and have no tunnel's ID.
    narrow: List,
    /// Hits whose full key must be compared, as one that may be wide.
    unverified: List,
    /// Hits with a TCP flag that the cell has no mark for.
    flagged: List,
    misses: List,
}

impl<L: Layout> Stages<L> {
    pub const EMPTY: Self = Self {
        batch: Batch::EMPTY,
        hashes: [0; _],
        homes: [0; _],
        tags: [0; _],
        numbers: [0; _],
        victims: [None; _],
        searching: List::EMPTY,
        unverified: List::EMPTY,
        narrow: List::EMPTY,
        flagged: List::EMPTY,
        misses: List::EMPTY,
    };

    #[inline(always)]
    fn home(&self, index: usize) -> Probe {
        Probe { block: self.homes[index], tag: self.tags[index] }
    }

    #[inline(always)]
    fn hash(&mut self, vectors: impl Vectors, hasher: &Hasher, blocks: u32, packets: &Packets) {
        self.narrow.complement(vectors, packets.len(), packets.wide());
        hash_keys(hasher, packets, &self.narrow, &mut self.hashes);
        for index in in_vectors(packets.len()) {
            let Probe { block, tag } = Probe::home::<L>(self.hashes[index], blocks);
            (self.homes[index], self.batch.blocks[index], self.tags[index]) = (block, block, tag);
        }
    }

    #[inline(always)]
    fn lookup<E: Entry>(&mut self, vectors: impl Vectors, table: &Table<L, E>, len: usize) {
        let blocks = &*table.buckets.blocks;
        let fetched = if table.held() < CACHED_FLOWS { 0 } else { len };
        for &home in &self.homes[..fetched.min(AHEAD)] {
            prefetch(blocks, home as usize);
        }
        for index in 0..fetched.saturating_sub(AHEAD) {
            prefetch(blocks, self.homes[(index + AHEAD) % MAX_BURST] as usize);
            find_tag(vectors, &mut self.batch, blocks, index, self.tags[index]);
        }
        for index in fetched.saturating_sub(AHEAD)..len {
            find_tag(vectors, &mut self.batch, blocks, index, self.tags[index]);
        }
    }

    /// Takes all unfinished searches one block further at a time, so that their misses overlap.
    #[inline(always)]
    fn probe<E: Entry>(&mut self, vectors: impl Vectors, table: &Table<L, E>, len: usize) {
        let Self { batch, tags, searching, unverified, .. } = self;
        let (blocks, block_count) = (&*table.buckets.blocks, table.block_count());
        unverified.clear();
        searching.select(vectors, len, |index| batch.is_miss(index));
        for distance in 1..Probe::MOST {
            searching.retain(|index| {
                let probe = Probe { block: batch.blocks[index], tag: tags[index] };
                let (goes_on, next) =
                    (blocks[probe.block as usize].has_overflowed(), probe.next(block_count));
                batch.blocks[index] = select_unpredictable(goes_on, next.block, probe.block);
                prefetch(blocks, batch.blocks[index] as usize);
                goes_on
            });
            if searching.is_empty() {
                break;
            }
            if distance == 2 {
                // Few are left, and a further round would be one more wait for memory with nothing to fill it.
                for index in searching.iter() {
                    let next = Probe { block: batch.blocks[index], tag: tags[index] }.next(block_count);
                    prefetch(blocks, next.block as usize);
                    prefetch(blocks, next.next(block_count).block as usize);
                }
            }
            let is_too_far = !E::PRECISE && distance >= Table::<L, E>::TRUSTED_PROBES;
            searching.retain(
                #[inline(always)]
                |index| {
                    find_tag(vectors, batch, blocks, index, tags[index]);
                    if is_too_far {
                        unverified.push_if(!batch.is_miss(index), index);
                    }
                    batch.is_miss(index)
                },
            );
        }
    }

    /// A hit on another flow's tag becomes a miss. So does a packet that comes after its flow's timeout, and
    /// since its time is not noted, so do the flow's later packets.
    #[inline(always)]
    fn verify<E: Entry>(&mut self, table: &mut Table<L, E>, arrivals: Arrivals<'_>) {
        let Self { batch, numbers, unverified, narrow, .. } = self;
        let (packets, hasher, len) = (arrivals.packets, table.hasher, arrivals.packets.len());
        if E::PRECISE {
            unverified.extend(packets.wide().iter());
            if table.has_wide_ipv4_keys {
                unverified.extend(narrow.iter());
                narrow.clear();
            }
            unverified.retain(|index| !batch.is_miss(index));
            in_vectors(len).for_each(|index| numbers[index] = batch.number(index));
            let first = unverified.iter().chain(narrow.iter().take(AHEAD));
            first.for_each(|index| prefetch(&table.entries.slots, numbers[index] as usize));
        }
        for index in unverified.iter() {
            table.entries.pool.prefetch(table.entries.get(batch.place(index)).key());
        }
        let mut visit = Visit { batch, blocks: &mut table.buckets.blocks, limits: table.limits, arrivals };
        let (entries, pool) = (&mut *table.entries.slots, &table.entries.pool);
        if E::PRECISE {
            for (position, index) in narrow.iter().enumerate() {
                prefetch(entries, numbers[narrow.at(position + AHEAD)] as usize);
                if visit.batch.is_miss(index) {
                    continue;
                }
                let entry = &mut entries[numbers[index] as usize];
                visit.hit(index, entry.key().is_narrow(&hasher.reduce_ipv4(&packets.get(index).key)), entry);
            }
        }
        let are_ipv6 = E::PRECISE && !table.has_wide_ipv4_keys && !packets.has_tunnels();
        for index in unverified.iter() {
            let entry = &mut entries[visit.batch.number(index) as usize];
            let is_same = match are_ipv6 {
                true => pool.is_same(entry.key(), &hasher.reduce_ipv6(&packets.ipv6_key(index))),
                false => pool.is_same(entry.key(), &hasher.reduce(&packets.get(index).key)),
            };
            visit.hit(index, is_same, entry);
        }
    }

    /// Asks for the entry that each miss will take: a vacant slot's, or else a victim's.
    #[inline(always)]
    fn prefetch_slots<E: Entry>(&mut self, table: &Table<L, E>) {
        for index in self.misses.iter() {
            let home = self.home(index);
            let vacancy = table.vacancy(home).map(|(place, _)| place);
            let place = match vacancy {
                Some(place) => place,
                None => table.victim(home),
            };
            self.victims[index] = vacancy.is_none().then_some(place.slot.to_le_bytes()[0]);
            table.entries.prefetch_all(place);
            table.sweep.prefetch(place);
        }
    }

    #[inline(always)]
    fn count<E: Entry>(&mut self, vectors: impl Vectors, table: &mut Table<L, E>, packets: &Packets) {
        let Self { batch, flagged, .. } = self;
        let is_flagged = |index| !batch.is_miss(index) & (packets.get(index).tcp_flags & !COMMON_FLAGS != 0);
        flagged.select(vectors, packets.len(), is_flagged);
        flagged.iter().for_each(|index| table.entries.prefetch(batch.place(index)));
        table.buckets.add_burst(vectors, batch, packets, packets.len(), Some(&mut table.entries));
        for index in flagged.iter() {
            table.entries.get_mut(batch.place(index)).key_mut().note_flags(packets.get(index).tcp_flags);
        }
    }
}

/// What the verify stage needs at each entry.
struct Visit<'a, L> {
    batch: &'a mut Batch<L>,
    blocks: &'a mut [Block<L>],
    limits: Limits,
    arrivals: Arrivals<'a>,
}

impl<L: Layout> Visit<'_, L> {
    #[inline(always)]
    fn hit<E: Entry>(&mut self, index: usize, is_same: bool, entry: &mut E) {
        let time = self.arrivals.time(index);
        if !is_same || (E::PRECISE && !entry.extend(time, self.limits)) {
            self.batch.slots[index] = MISS;
        } else if entry.count_exactly(&self.arrivals.packets.get(index)) {
            let place = self.batch.place(index);
            self.blocks[place.block].mark(place.slot, HEAVY);
        }
    }
}

/// Narrow and wide keys have a loop each. A branch between the two would be mispredicted on any real mix.
// Vectors have no 128-bit product, and inlined into a kernel this would become slower vector code.
#[inline(never)]
fn hash_keys(hasher: &Hasher, packets: &Packets, narrow: &List, hashes: &mut [u64; MAX_BURST]) {
    for index in narrow.iter() {
        hashes[index] = hasher.hash_ipv4(&hasher.reduce_ipv4(&packets.get(index).key));
    }
    if packets.has_tunnels() {
        packets
            .wide()
            .iter()
            .for_each(|index| hashes[index] = hasher.hash(&hasher.reduce(&packets.get(index).key)));
    } else {
        for index in packets.wide().iter() {
            hashes[index] = hasher.hash_wide(&hasher.reduce_ipv6(&packets.ipv6_key(index)));
        }
    }
}

/// Looks for a packet's tag in the block that its search has reached.
#[inline(always)]
fn find_tag<L: Layout>(
    vectors: impl Vectors,
    batch: &mut Batch<L>,
    blocks: &[Block<L>],
    index: usize,
    tag: u32,
) {
    let block = &blocks[batch.blocks[index] as usize];
    // With no bit set this counts 64 zeros, which is `MISS`.
    let slot = u64::from(block.tagged(vectors, tag)).trailing_zeros();
    batch.set(vectors, index, block, slot.to_le_bytes()[0]);
}
