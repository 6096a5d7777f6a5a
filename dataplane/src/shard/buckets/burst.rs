//! The count stage: a whole burst's packets added to their cells.
//!
//! Vector passes work out, from each cell as the lookup saw it, the *step* that its packet adds. One
//! short loop then writes them all. A flow can have several packets in a burst, so each step comes with
//! a *bound*, and is taken only while the cell is still below that:
//!
//! | the packet | its step | its bound |
//! | --- | --- | --- |
//! | is counted plainly | one packet and its bytes | the sum must not carry |
//! | is estimated | the symbols that its draws move | the symbols must not have changed |
//! | is too unusual for these passes | | 0 |
//! | has no slot | nothing | none |
//!
//! A heavy flow's full cell is emptied on the spot, so that its next packets fit. Whatever else is not below
//! its bound is deferred to [`Buckets::add`]. No packet is deferred because of its own draws, so drawing for
//! it again adds no bias.

use std::hint::select_unpredictable as select;

use icefloe_config::MAX_BURST;
use icefloe_estimator::{Adder, Adds, Growth};

use super::heavy::HeavyTable;
use super::{Buckets, Carriers};
use crate::cpu::{Lanes, Vectors, in_eights, in_vectors};
use crate::epoch::{Count, SCALES};
use crate::list::List;
use crate::packet::Packets;
use crate::shard::block::{Block, Cell, HEAVY, Layout, MARKS, MISS, Place, Scales, TOUCHED, flag_marks};

/// Fewer estimated packets than one in this many are quicker one by one than by passes over the burst.
const FEW_ESTIMATED: usize = 20;

/// For each packet of a burst: its slot, what the lookup saw there, and what is to be added.
#[repr(C, align(64))]
pub struct Batch<L> {
    pub blocks: [u32; MAX_BURST],
    /// [`MISS`] for a packet that has none.
    pub slots: [u8; MAX_BURST],
    pub cells: [Cell<L>; MAX_BURST],
    scales: [Scales; MAX_BURST],
    steps: [u32; MAX_BURST],
    bounds: [u32; MAX_BURST],
    marks: [u32; MAX_BURST],
    /// By count.
    adds: [Adds<MAX_BURST>; 2],
    /// The packets that found a heavy flow's cell full. Their entry in `cells` is what they took out of it.
    pub spilled: List,
    /// The other packets that were not below their bound.
    deferred: List,
}

impl<L: Layout> Batch<L> {
    pub const EMPTY: Self = Self {
        blocks: [0; _],
        slots: [MISS; _],
        cells: [Cell::EMPTY; _],
        scales: [Scales::EXACT; _],
        steps: [0; _],
        bounds: [0; _],
        marks: [0; _],
        adds: [Adds::NONE; _],
        spilled: List::EMPTY,
        deferred: List::EMPTY,
    };

    const ONE_PACKET: u32 = Cell::<L>::step(Count::Packets, 1);

    /// Notes what a lookup found for one packet in `block`, which is the one that `blocks` names.
    #[inline(always)]
    pub fn set(&mut self, vectors: impl Vectors, index: usize, block: &Block<L>, slot: u8) {
        self.slots[index] = slot;
        self.cells[index] = block.cell(slot.into());
        self.scales[index] = block.scales_with(vectors);
    }

    #[inline(always)]
    pub fn is_miss(&self, index: usize) -> bool {
        self.slots[index] == MISS
    }

    /// The slot of a packet that is no miss.
    #[inline(always)]
    pub fn place(&self, index: usize) -> Place {
        Place { block: self.blocks[index] as usize, slot: self.slots[index].into() }
    }

    /// That slot's number.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "a block has at most 60 slots")]
    pub fn number(&self, index: usize) -> u32 {
        self.blocks[index].wrapping_mul(L::SLOTS as u32).wrapping_add(self.slots[index].into())
    }

    /// The mask of the estimated packets among eight.
    #[inline(always)]
    fn estimated<V: Vectors>(&self, vectors: V, first: usize) -> V::Lanes {
        let none = vectors.all(0);
        let is_miss = vectors.eight(first, |index| self.slots[index].into()).equals(vectors.all(MISS.into()));
        let is_exact = vectors.eight(first, |index| self.scales[index].without_parity()).equals(none);
        let heavy = vectors.eight(first, |index| self.cells[index].word) & vectors.all(HEAVY);
        (is_miss | is_exact | heavy).equals(none)
    }

    /// Draws how far each packet would move one count's symbol, if that is estimated.
    #[inline(always)]
    fn draw(&mut self, rounding: Rounding, packets: &Packets, len: usize) {
        let adds = &mut self.adds[rounding.count as usize];
        for index in in_vectors(len) {
            let (symbol, bytes) = (self.cells[index].symbol(rounding.count), packets.get(index).bytes);
            adds.set(index, rounding.growth(self.scales[index]), symbol, (bytes & 0xffff) as u16);
        }
        match rounding.count {
            Count::Packets => rounding.adder.increment_all(adds, len.next_multiple_of(16)),
            Count::Bytes => rounding.adder.add_all(adds, len.next_multiple_of(16)),
        }
    }

    /// Gives every packet its step, bound and marks as a plain one, and says how many are estimated. Those get
    /// a bound of 0.
    // This pass and the next are written in lanes, since whether the compiler makes vector code of so many
    // choices depends on the build, and as scalar code they take longer than all the other stages.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "a burst has 256 packets")]
    fn plain_steps(&mut self, vectors: impl Vectors, packets: &Packets, len: usize) -> usize {
        // Only the top symbol's carry shows, so the one below it must have room for a whole burst.
        let most = Cell::<L>::top(Count::Packets).0 - if L::HAS_BYTES { MAX_BURST as u16 } else { 0 };
        let (none, ones, mut estimated) = (vectors.all(0), vectors.all(u32::MAX), 0);
        for first in in_eights(len) {
            let cell = vectors.eight(first, |index| self.cells[index].word);
            let bytes = vectors.eight(first, |index| L::counted(packets.get(index).bytes));
            let flags = vectors.eight(first, |index| flag_marks(packets.get(index).tcp_flags));
            let is_miss =
                vectors.eight(first, |index| self.slots[index].into()).equals(vectors.all(MISS.into()));
            let is_estimated = self.estimated(vectors, first);

            let step = vectors.all(Self::ONE_PACKET) | Cell::<L>::steps(vectors, Count::Bytes, bytes);
            let is_full = Cell::<L>::symbols(vectors, Count::Packets, cell).exceeds(vectors.all(most.into()));
            let is_plain = (is_estimated | is_full | bytes >> 16).equals(none);
            let marks = if L::TAG == 0 { none } else { flags | vectors.all(TOUCHED) };
            is_miss.select(none, step).store(&mut self.steps, first);
            (is_miss | is_plain & (ones - step)).store(&mut self.bounds, first);
            is_miss.select(none, marks).store(&mut self.marks, first);
            estimated += is_estimated.bits().count_ones() as usize;
        }
        estimated
    }

    /// Gives the estimated packets the steps that they have drawn, and their bounds, unless a draw was declined.
    #[inline(always)]
    fn drawn_steps(&mut self, vectors: impl Vectors, packets: &Packets, len: usize) {
        let (none, one) = (vectors.all(0), vectors.all(1));
        let top = vectors.all(Cell::<L>::top(Count::Packets).0.into());
        for first in in_eights(len) {
            let cell = vectors.eight(first, |index| self.cells[index].word);
            let length = vectors.eight(first, |index| L::counted(packets.get(index).bytes));
            let scale = vectors.eight(first, |index| self.scales[index].without_parity() & 0xff);
            let [for_packets, for_bytes] = &self.adds;
            let packets = scale
                .equals(none)
                .select(one, vectors.eight(first, |index| for_packets.steps(index).unwrap_or(u32::MAX)));
            let bytes = vectors.eight(first, |index| L::counted(for_bytes.steps(index).unwrap_or(u32::MAX)));

            let is_usual = ((packets | bytes | length) >> 16).equals(none)
                & top.exceeds(Cell::<L>::symbols(vectors, Count::Packets, cell));
            let is_drawn = self.estimated(vectors, first) & is_usual;
            let step = Cell::<L>::steps(vectors, Count::Packets, packets)
                | Cell::<L>::steps(vectors, Count::Bytes, bytes);
            is_drawn
                .select(step, vectors.eight(first, |index| self.steps[index]))
                .store(&mut self.steps, first);
            let bound = (cell | vectors.all(MARKS)) + one;
            is_drawn
                .select(bound, vectors.eight(first, |index| self.bounds[index]))
                .store(&mut self.bounds, first);
        }
    }

    /// Whether any packet's block estimates packets. Bytes outgrow their symbol long before.
    #[inline(always)]
    fn estimates_packets(&self, len: usize) -> bool {
        in_vectors(len).fold(false, |any, index| any | !self.scales[index].of(Count::Packets).is_exact())
    }

    /// Adds each step to its cell. A miss adds nothing to some cell, which is quicker than a branch.
    #[inline(always)]
    fn write(&mut self, blocks: &mut [Block<L>], heavy: &HeavyTable, len: usize) {
        self.spilled.clear();
        self.deferred.clear();
        for index in 0..len.min(MAX_BURST) {
            let (block, slot) = (&mut blocks[self.blocks[index] as usize], self.slots[index].into());
            let word = block.cell(slot).word;
            if word < self.bounds[index] {
                block.set_cell(slot, Cell::new((word + self.steps[index]) | self.marks[index]));
            } else {
                self.spill_or_defer(block, heavy, index);
            }
        }
    }

    #[cold]
    #[inline(always)]
    fn spill_or_defer(&mut self, block: &mut Block<L>, heavy: &HeavyTable, index: usize) {
        let slot = self.slots[index].into();
        if self.is_miss(index) || self.bounds[index] == 0 || !block.cell(slot).has(HEAVY) {
            return self.deferred.push_if(!self.is_miss(index), index);
        }
        self.cells[index] = block.cell(slot);
        block.set_cell(slot, self.cells[index].emptied().with(self.steps[index] | self.marks[index]));
        self.spilled.push_if(true, index);
        heavy.prefetch(self.number(index) as usize);
    }
}

/// What the vector passes need of one count's ladders.
#[derive(Clone, Copy)]
struct Rounding {
    count: Count,
    adder: Adder,
    /// By the epoch's parity: the paper's `ε_step`, and how many scales are that far apart.
    steps: [f32; 2],
    even_scales: [f32; 2],
}

impl Rounding {
    /// Scale `w` has the error `w ε_step`. A reserve scale does not, and gets a growth that is declined.
    #[inline(always)]
    fn growth(&self, scales: Scales) -> Growth {
        let (scale, odd) = (scales.of(self.count).scale().0, u32::from(scales.of(self.count).parity() == 1));
        // The compiler would turn a choice between the two into a load for each lane.
        let by_parity = |[even, other]: [f32; 2]| {
            f32::from_bits(even.to_bits() ^ (even.to_bits() ^ other.to_bits()) & odd.wrapping_neg())
        };
        let is_even = f32::from(scale) < by_parity(self.even_scales);
        Growth::from_epsilon(select(is_even, f32::from(scale) * by_parity(self.steps), 1.0))
    }
}

impl<L: Layout> Buckets<L> {
    /// Counts those of the first `len` packets that have a slot.
    #[inline(always)]
    pub fn add_burst(
        &mut self,
        vectors: impl Vectors,
        batch: &mut Batch<L>,
        packets: &Packets,
        len: usize,
        mut carriers: Carriers<'_, '_>,
    ) {
        batch.slots[len..].fill(MISS);
        if batch.plain_steps(vectors, packets, len) > len / FEW_ESTIMATED + 1 {
            if L::HAS_BYTES {
                batch.draw(self.rounding(Count::Bytes), packets, len);
            }
            if batch.estimates_packets(len) {
                batch.draw(self.rounding(Count::Packets), packets, len);
            }
            batch.drawn_steps(vectors, packets, len);
        }
        batch.write(&mut self.blocks, &self.heavy, len);

        for index in batch.spilled.iter() {
            self.heavy.add(batch.place(index).number::<L>(), batch.cells[index].plain());
        }
        for index in batch.deferred.iter() {
            let place = batch.place(index);
            self.blocks[place.block].mark(place.slot, batch.marks[index]);
            self.add(place, packets.get(index).bytes, carriers.as_deref_mut());
        }
    }

    /// One count's rounding, with fresh draws.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "the adder is in single precision; scales are few")]
    fn rounding(&mut self, count: Count) -> Rounding {
        let ladders = [0, 1].map(|parity| self.epochs.ladder(parity, count));
        Rounding {
            count,
            adder: Adder::new(ladders[0].width(), ladders[0].prefix(), &mut self.random),
            steps: ladders.map(|ladder| ladder.step() as f32),
            // A ladder's last scale is only as coarse as it takes to count to 2^64.
            even_scales: ladders.map(|ladder| (ladder.functions().len() - 1).min(SCALES as usize) as f32),
        }
    }
}
