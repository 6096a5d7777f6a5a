//! The cache line that is at once a table's bucket and an ICE bucket.
//!
//! Whatever its [`Layout`], a block is read as a [`Cell`] for each slot, a tag for each if the table is
//! hashed, a scale for each count, and an overflow count.

mod cell;
mod layouts;

use std::marker::PhantomData;

use bytemuck::{Zeroable, cast_mut, cast_ref};
use icefloe_estimator::{Bucket, Scale, Symbol};

pub use self::cell::{COMMON_FLAGS, Cell, HEAVY, MARKS, TOUCHED, flag_marks};
pub use self::layouts::{
    DirectExact, DirectHeavyPackets, DirectIce, DirectPackets, Layout, TaggedExact, TaggedIce, TaggedPackets,
};
use crate::cpu::{BASELINE, Vectors};
use crate::epoch::Count;

/// In place of a slot's number: no slot.
pub const MISS: u8 = 64;

/// The byte of the header that counts overflows. The scales come before it.
const OVERFLOW: usize = 2;

/// A slot of a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub block: usize,
    pub slot: usize,
}

impl Place {
    /// The slot with this number, counted from the table's first.
    #[inline(always)]
    pub fn at<L: Layout>(number: usize) -> Self {
        Self { block: number / L::SLOTS, slot: number % L::SLOTS }
    }

    /// The slot's number, counted from the table's first.
    #[inline(always)]
    pub fn number<L: Layout>(self) -> usize {
        self.block * L::SLOTS + self.slot
    }
}

/// A scale as a header has it: the paper's `w` in seven bits, and above them the parity of the epoch
/// whose ladder it is on. Scale 0 is the same on every ladder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EpochScale(u32);

impl EpochScale {
    pub fn new(scale: Scale, parity: usize) -> Self {
        assert!(scale.0 < 0x80, "64 scales and their reserve fit in 7 bits");
        Self(u32::from(scale.0) | u32::from(parity == 1) << 7)
    }

    #[inline(always)]
    pub fn scale(self) -> Scale {
        Scale((self.0 & 0x7f) as u16)
    }

    #[inline(always)]
    pub fn parity(self) -> usize {
        usize::from(self.0 & 0x80 != 0)
    }

    /// Whether symbols are plain counts.
    #[inline(always)]
    pub fn is_exact(self) -> bool {
        self.0 & 0x7f == 0
    }
}

/// A block's scales, for packets and for bytes.
#[derive(Clone, Copy, Debug)]
pub struct Scales(u32);

impl Scales {
    pub const EXACT: Self = Self(0);

    #[inline(always)]
    pub fn of(self, count: Count) -> EpochScale {
        EpochScale(self.0 >> (8 * count as u32) & 0xff)
    }

    /// Both scales as a word, with the one for packets in its low byte.
    #[inline(always)]
    pub fn without_parity(self) -> u32 {
        self.0 & 0x7f7f
    }

    /// Whether both are 0.
    #[inline(always)]
    pub fn are_exact(self) -> bool {
        self.without_parity() == 0
    }
}

#[derive(Clone, Copy, Zeroable)]
#[zeroable(bound = "")]
#[repr(C, align(64))]
pub struct Block<L> {
    words: [u32; 16],
    layout: PhantomData<L>,
}

impl<L: Layout> Block<L> {
    #[inline(always)]
    pub fn cell(&self, slot: usize) -> Cell<L> {
        Cell::new(L::cell(&self.words, slot))
    }

    #[inline(always)]
    pub fn set_cell(&mut self, slot: usize, cell: Cell<L>) {
        L::set_cell(&mut self.words, slot, cell.word);
    }

    #[inline(always)]
    pub fn mark(&mut self, slot: usize, marks: u32) {
        self.set_cell(slot, self.cell(slot).with(marks));
    }

    #[inline(always)]
    pub fn tag(&self, slot: usize) -> u32 {
        self.words[slot % 16] & L::TAG
    }

    /// A tag of 0 empties the slot.
    #[inline(always)]
    pub fn set_tag(&mut self, slot: usize, tag: u32) {
        self.words[slot % 16] = self.words[slot % 16] & !L::TAG | tag;
    }

    /// A bit for each slot that has this tag.
    #[inline(always)]
    pub fn tagged(&self, vectors: impl Vectors, tag: u32) -> u32 {
        vectors.matches(&self.words, L::SLOTS, L::TAG, tag)
    }

    #[inline(always)]
    pub fn vacant(&self) -> u32 {
        self.tagged(BASELINE, 0)
    }

    #[inline(always)]
    pub fn occupied(&self) -> u32 {
        self.vacant() ^ u32::MAX.unbounded_shr(32u32.saturating_sub(L::SLOTS.to_le_bytes()[0].into()))
    }

    /// Whether any flow found this block full and lives further along its probe sequence.
    #[inline(always)]
    pub fn has_overflowed(&self) -> bool {
        L::header(&self.words, OVERFLOW) != 0
    }

    /// Counts such a flow in or out. A count that has reached its limit is not known any more, and stays.
    #[inline(always)]
    pub fn add_overflow(&mut self, change: i8) {
        let count = L::header(&self.words, OVERFLOW);
        let count = if count == u8::MAX { count } else { count.saturating_add_signed(change) };
        L::set_header(&mut self.words, OVERFLOW, count);
    }

    #[inline(always)]
    pub fn scales_with(&self, vectors: impl Vectors) -> Scales {
        Scales(L::scales(&self.words, vectors))
    }

    #[inline(always)]
    pub fn scales(&self) -> Scales {
        self.scales_with(BASELINE)
    }

    pub fn set_scale(&mut self, count: Count, scale: EpochScale) {
        L::set_header(&mut self.words, count as usize, scale.0.to_le_bytes()[0]);
    }

    /// The packets and bytes in one slot of a [`DirectExact`] block.
    #[inline(always)]
    pub fn exact(&self, slot: usize) -> [u64; 2] {
        cast_ref::<_, [[u64; 2]; 4]>(&self.words)[slot % 4]
    }

    #[inline(always)]
    pub fn exact_mut(&mut self, slot: usize) -> &mut [u64; 2] {
        &mut cast_mut::<_, [[u64; 2]; 4]>(&mut self.words)[slot % 4]
    }

    /// The symbols of one count, as the estimator sees them. A heavy flow's are not among them.
    pub fn bucket(&mut self, count: Count) -> impl Bucket {
        Symbols { block: self, count }
    }
}

struct Symbols<'a, L> {
    block: &'a mut Block<L>,
    count: Count,
}

impl<L: Layout> Bucket for Symbols<'_, L> {
    fn slots(&self) -> usize {
        L::SLOTS
    }

    fn symbol(&self, slot: usize) -> Option<Symbol> {
        let cell = self.block.cell(slot);
        (!cell.has(HEAVY)).then(|| cell.symbol(self.count))
    }

    fn set_symbol(&mut self, slot: usize, symbol: Symbol) {
        self.block.set_cell(slot, self.block.cell(slot).with_symbol(self.count, symbol));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fills every field in turn. Each must have been 0 until then, and must keep what it was given.
    fn fields_do_not_overlap<L: Layout>(marks: u32) {
        let mut block = Block::<L>::zeroed();
        let top = |cell: Cell<L>, &count: &Count| cell.with_symbol(count, Cell::<L>::top(count));
        let full = L::COUNTS.iter().fold(Cell::new(marks), top);
        for slot in 0..L::SLOTS {
            assert_eq!((block.cell(slot), block.tag(slot)), (Cell::EMPTY, 0));
            block.set_cell(slot, full);
            block.set_tag(slot, L::TAG);
        }
        for (&count, scale) in L::COUNTS.iter().zip([0x25, 0x5a]) {
            assert!(block.scales().of(count).is_exact());
            block.set_scale(count, EpochScale::new(Scale(scale), 1));
            assert_eq!(block.scales().of(count), EpochScale::new(Scale(scale), 1));
        }
        for (change, has_overflowed) in [(0, false), (100, true), (-100, false)] {
            if L::TAG != 0 {
                block.add_overflow(change);
                assert_eq!((block.has_overflowed(), block.vacant()), (has_overflowed, 0));
            }
        }
        assert!((0..L::SLOTS).all(|slot| (block.cell(slot), block.tag(slot)) == (full, L::TAG)));
        assert_eq!(block.cell(MISS.into()), block.cell(0));
    }

    #[test]
    fn every_layout_fits_its_line() {
        fields_do_not_overlap::<TaggedIce>(MARKS);
        fields_do_not_overlap::<TaggedPackets>(MARKS);
        fields_do_not_overlap::<TaggedExact>(MARKS);
        fields_do_not_overlap::<DirectIce>(MARKS);
        fields_do_not_overlap::<DirectPackets>(0);
        fields_do_not_overlap::<DirectHeavyPackets>(HEAVY);
    }
}
