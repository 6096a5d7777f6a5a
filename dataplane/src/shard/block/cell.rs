//! All that a packet changes in a block, in one word.

use std::marker::PhantomData;

use icefloe_estimator::Symbol;

use super::Layout;
use crate::cpu::Vectors;
use crate::epoch::Count;

/// Mark: a packet has come since the sweep last passed.
pub const TOUCHED: u32 = 0x1;
/// Mark: the symbols are plain counts at any scale, and what outgrows them goes to the heavy-flow
/// table. With exact counters: the flow is no longer small.
pub const HEAVY: u32 = 0x2;
/// The marks above, and the [`COMMON_FLAGS`].
pub const MARKS: u32 = 0xf;

/// TCP's PSH and ACK, where its flag byte has them. Nearly every segment sets one, so they are marks.
pub const COMMON_FLAGS: u8 = 0x18;

/// The marks that stand for a packet's common flags.
#[inline(always)]
pub fn flag_marks(tcp_flags: u8) -> u32 {
    u32::from(tcp_flags & COMMON_FLAGS) >> 1
}

/// A slot's symbols and marks. The marks are the low four bits, and the symbol that fills up first is at
/// the top: so one addition counts a packet, and its carry says that the packet does not fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Cell<L> {
    pub word: u32,
    layout: PhantomData<L>,
}

impl<L: Layout> Cell<L> {
    pub const EMPTY: Self = Self::new(0);

    #[inline(always)]
    pub const fn new(word: u32) -> Self {
        Self { word, layout: PhantomData }
    }

    /// Where a symbol begins, and its top value.
    #[inline(always)]
    const fn field(count: Count) -> (u8, u16) {
        match (count, L::HAS_BYTES) {
            (Count::Bytes, true) => (16, 0xffff),
            (Count::Packets, true) => (4, 0xfff),
            (Count::Bytes, false) => (0, 0),
            (Count::Packets, false) => (24, 0xff),
        }
    }

    /// The largest symbol of a count, 0 if the layout does not have it.
    #[inline(always)]
    pub const fn top(count: Count) -> Symbol {
        Symbol(Self::field(count).1)
    }

    /// What moves a symbol up by `symbols` when it is added to the word.
    #[inline(always)]
    pub const fn step(count: Count, symbols: u32) -> u32 {
        let (at, top) = Self::field(count);
        (symbols & top as u32) << at
    }

    #[inline(always)]
    pub fn symbol(self, count: Count) -> Symbol {
        let (at, top) = Self::field(count);
        Symbol((self.word >> at & 0xffff) as u16 & top)
    }

    /// [`step`](Self::step) in each lane.
    #[inline(always)]
    pub fn steps<V: Vectors>(vectors: V, count: Count, symbols: V::Lanes) -> V::Lanes {
        let (at, top) = Self::field(count);
        (symbols & vectors.all(top.into())) << at
    }

    /// [`symbol`](Self::symbol) of the cell in each lane.
    #[inline(always)]
    pub fn symbols<V: Vectors>(vectors: V, count: Count, cells: V::Lanes) -> V::Lanes {
        let (at, top) = Self::field(count);
        cells >> at & vectors.all(top.into())
    }

    #[inline(always)]
    pub fn with_symbol(self, count: Count, symbol: Symbol) -> Self {
        debug_assert!(symbol <= Self::top(count));
        Self::new(self.word & !Self::step(count, u32::MAX) | Self::step(count, symbol.0.into()))
    }

    /// The packets and bytes, if the symbols are plain counts.
    #[inline(always)]
    pub fn plain(self) -> [u64; 2] {
        [self.symbol(Count::Packets).0.into(), self.symbol(Count::Bytes).0.into()]
    }

    /// This cell with one more packet in its plain counts, if that fits.
    #[inline(always)]
    pub fn plus_packet(self, bytes: u32) -> Option<Self> {
        let has_room = self.symbol(Count::Packets) < Self::top(Count::Packets) && L::counted(bytes) <= 0xffff;
        let step = Self::step(Count::Packets, 1) | Self::step(Count::Bytes, bytes);
        self.word.checked_add(step).filter(|_| has_room).map(Self::new)
    }

    #[inline(always)]
    pub fn has(self, mark: u32) -> bool {
        self.word & mark != 0
    }

    #[inline(always)]
    pub fn with(self, marks: u32) -> Self {
        Self::new(self.word | marks)
    }

    #[inline(always)]
    pub fn without(self, marks: u32) -> Self {
        Self::new(self.word & !marks)
    }

    /// The marks, with both symbols at 0.
    #[inline(always)]
    pub fn emptied(self) -> Self {
        Self::new(self.word & MARKS)
    }

    /// The [`COMMON_FLAGS`] that have been seen.
    #[inline(always)]
    pub fn tcp_flags(self) -> u8 {
        self.word.to_le_bytes()[0] << 1 & COMMON_FLAGS
    }
}
