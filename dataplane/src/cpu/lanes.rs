//! Eight words side by side, for code that the compiler would not reliably turn into vector code by itself.

use std::array::from_fn;
use std::ops::{Add, BitAnd, BitOr, Shl, Shr, Sub};

/// Every operation works lane by lane, and sums wrap. A *mask* has all bits of a lane set, or none.
pub trait Lanes:
    Copy
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Shl<u8, Output = Self>
    + Shr<u8, Output = Self>
{
    /// The mask of the lanes that are equal.
    fn equals(self, other: Self) -> Self;

    /// The mask of the lanes that are greater, as signed numbers.
    fn exceeds(self, other: Self) -> Self;

    /// Takes each lane from `set` or from `clear`, as this mask says.
    fn select(self, set: Self, clear: Self) -> Self;

    /// A mask as one bit for each lane.
    fn bits(self) -> u32;

    /// The highest byte of each lane.
    fn top_bytes(self) -> [u8; 8];

    fn words(self) -> [u32; 8];

    #[inline(always)]
    fn store(self, words: &mut [u32], first: usize) {
        words[first..][..8].copy_from_slice(&self.words());
    }

    /// For each lane, its word of each column.
    fn interleave(columns: [Self; 4]) -> [[u32; 4]; 8];
}

/// The portable lanes.
#[derive(Clone, Copy)]
pub struct Array(pub [u32; 8]);

macro_rules! operators {
    ($($trait:ident<$other:ty>::$method:ident = |$a:ident, $b:ident, $lane:ident| $word:expr;)*) => {$(
        impl $trait<$other> for Array {
            type Output = Self;

            #[inline(always)]
            fn $method(self, $b: $other) -> Self {
                Self(from_fn(|$lane| {
                    let $a = self.0[$lane];
                    $word
                }))
            }
        }
    )*};
}

operators! {
    BitAnd<Self>::bitand = |a, b, lane| a & b.0[lane];
    BitOr<Self>::bitor = |a, b, lane| a | b.0[lane];
    Add<Self>::add = |a, b, lane| a.wrapping_add(b.0[lane]);
    Sub<Self>::sub = |a, b, lane| a.wrapping_sub(b.0[lane]);
    Shl<u8>::shl = |a, bits, lane| a << bits;
    Shr<u8>::shr = |a, bits, lane| a >> bits;
}

impl Lanes for Array {
    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        Self(from_fn(|lane| u32::from(self.0[lane] == other.0[lane]).wrapping_neg()))
    }

    #[inline(always)]
    fn exceeds(self, other: Self) -> Self {
        Self(from_fn(|lane| {
            u32::from(self.0[lane].cast_signed() > other.0[lane].cast_signed()).wrapping_neg()
        }))
    }

    #[inline(always)]
    fn select(self, set: Self, clear: Self) -> Self {
        Self(from_fn(|lane| self.0[lane] & set.0[lane] | !self.0[lane] & clear.0[lane]))
    }

    #[inline(always)]
    fn bits(self) -> u32 {
        (0..8).fold(0, |bits, lane| bits | self.0[lane] & 1 << lane)
    }

    #[inline(always)]
    fn top_bytes(self) -> [u8; 8] {
        self.0.map(|word| word.to_be_bytes()[0])
    }

    #[inline(always)]
    fn words(self) -> [u32; 8] {
        self.0
    }

    #[inline(always)]
    fn interleave(columns: [Self; 4]) -> [[u32; 4]; 8] {
        from_fn(|lane| columns.map(|column| column.0[lane]))
    }
}
