//! One burst through a direct table. The key gives the slot, so there is nothing to search for.

use std::hint::select_unpredictable;
use std::ops::Range;

use icefloe_config::MAX_BURST;

use super::Direct;
use super::index::UNMATCHED;
use crate::cpu::{Kernel, Vectors, in_vectors, prefetch};
use crate::list::List;
use crate::packet::Packets;
use crate::shard::block::{Block, Cell, Layout, MISS, Place};
use crate::shard::buckets::Batch;

/// So few blocks stay in the cache, where a prefetch only costs time.
const CACHED_BLOCKS: usize = 512;

/// Counts the packets of a burst that are in `range`.
pub struct Pipeline<'a, L> {
    pub shard: &'a mut Direct<L>,
    pub packets: &'a Packets,
    pub range: Range<usize>,
}

impl<L: Layout> Kernel for Pipeline<'_, L> {
    #[inline(always)]
    fn run(self, vectors: impl Vectors) {
        let Self { shard: Direct { stages, index, buckets, used, tally, .. }, packets, range } = self;
        let len = range.end.min(MAX_BURST);

        // 1. Number each key.
        index.number_all(packets, &mut stages.numbers);
        let unmatched = stages.numbers[range.clone()].iter().map(|&number| u32::from(number == UNMATCHED));
        tally.unmatched += u64::from(unmatched.sum::<u32>());
        stages.numbers[..range.start].fill(UNMATCHED);
        // 2. Look up its cell.
        stages.lookup(vectors, &buckets.blocks, len);

        // 3. Count the keys that already have a count in this interval.
        let Stages { batch, numbers, firsts } = &mut **stages;
        if L::EXACT {
            for index in (0..len).filter(|&index| !batch.is_miss(index)) {
                add_exactly(&mut buckets.blocks, batch.place(index), packets.get(index).bytes);
            }
        } else {
            buckets.add_burst(vectors, batch, packets, len, None);
        }
        // 4. Begin the others.
        for index in firsts.iter() {
            let (place, bytes) = (Place::at::<L>(numbers[index] as usize), packets.get(index).bytes);
            let begins = u64::from(buckets.cell(place) == Cell::EMPTY);
            (tally.flows, tally.held) = (tally.flows + begins, tally.held + begins);
            used[place.block / 64] |= 1 << (place.block % 64);
            if L::EXACT {
                add_exactly(&mut buckets.blocks, place, bytes)
            } else {
                buckets.add(place, bytes, None)
            }
        }
    }
}

#[inline(always)]
fn add_exactly<L: Layout>(blocks: &mut [Block<L>], place: Place, bytes: u32) {
    let counts = blocks[place.block].exact_mut(place.slot);
    *counts = [counts[0] + 1, counts[1].saturating_add(bytes.into())];
}

/// What the stages tell each other, by the packet's index.
#[repr(C, align(64))]
pub struct Stages<L> {
    batch: Batch<L>,
    numbers: [u32; MAX_BURST],
    /// Packets whose cell was empty.
    firsts: List,
}

impl<L: Layout> Stages<L> {
    pub const EMPTY: Self = Self { batch: Batch::EMPTY, numbers: [UNMATCHED; _], firsts: List::EMPTY };

    /// Leaves as misses the packets that have no counter, and those whose counter is zero.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "a block has at most 60 slots")]
    fn lookup(&mut self, vectors: impl Vectors, blocks: &[Block<L>], len: usize) {
        let Self { batch, numbers, firsts } = self;
        for index in in_vectors(len) {
            let (number, slots) = (numbers[index], L::SLOTS as u32);
            batch.blocks[index] = select_unpredictable(number == UNMATCHED, 0, number / slots);
            batch.slots[index] = select_unpredictable(number == UNMATCHED, MISS, (number % slots) as u8);
        }
        if blocks.len() > CACHED_BLOCKS {
            batch.blocks[..len].iter().for_each(|&block| prefetch(blocks, block as usize));
        }
        for index in 0..len {
            batch.set(vectors, index, &blocks[batch.blocks[index] as usize], batch.slots[index]);
        }
        firsts.select(vectors, len, |index| !batch.is_miss(index) & (batch.cells[index] == Cell::EMPTY));
        firsts.iter().for_each(|index| batch.slots[index] = MISS);
    }
}
