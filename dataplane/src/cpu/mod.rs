//! What the packet path asks of the processor: vector operations, prefetches and the cycle counter.

#![allow(unsafe_code)]

mod lanes;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::array::from_fn;

use icefloe_config::MAX_BURST;

use self::lanes::Array;
pub(crate) use self::lanes::Lanes;

/// The instructions that a worker uses, chosen at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Simd(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Simd {
    /// Only what every processor has.
    pub const PORTABLE: Self = Self(Level::Portable);

    /// Every choice that this processor allows, the best last.
    pub fn all() -> Vec<Self> {
        #[cfg_attr(not(target_arch = "x86_64"), expect(unused_mut))]
        let mut all = vec![Self::PORTABLE];
        #[cfg(target_arch = "x86_64")]
        for (is_present, level) in
            [(x86::Avx2::is_present(), Level::Avx2), (x86::Avx512::is_present(), Level::Avx512)]
        {
            all.extend(is_present.then_some(Self(level)));
        }
        all
    }

    /// The best that this processor has.
    pub fn detect() -> Self {
        Self::all().pop().unwrap_or(Self::PORTABLE)
    }

    /// The name for logs and reports.
    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
        }
    }

    /// Runs the copy of `kernel` that was compiled for these instructions.
    #[inline]
    pub(crate) fn run(self, kernel: impl Kernel) {
        match self.0 {
            Level::Portable => kernel.run(Portable),
            // SAFETY: only `all` chooses this level, after finding each feature that the function enables.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::Avx2::run(kernel) },
            // SAFETY: the same.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::Avx512::run(kernel) },
        }
    }
}

/// Code that is compiled once for each instruction set. `run` must be `#[inline(always)]`.
pub(crate) trait Kernel {
    fn run(self, vectors: impl Vectors);
}

/// The vector operations of one instruction set.
pub(crate) trait Vectors: Copy {
    type Lanes: Lanes;

    fn lanes(self, words: [u32; 8]) -> Self::Lanes;

    /// One word in every lane.
    #[inline(always)]
    fn all(self, word: u32) -> Self::Lanes {
        self.lanes([word; 8])
    }

    /// A word for each of the eight indices from `first`.
    #[inline(always)]
    fn eight(self, first: usize, word: impl Fn(usize) -> u32) -> Self::Lanes {
        let mut words = [0; 8];
        for (lane, each) in words.iter_mut().enumerate() {
            *each = word(first + lane);
        }
        self.lanes(words)
    }

    /// Sets bit `i` for each of the first `len` words whose bits under `mask` equal `wanted`.
    fn matches(self, words: &[u32; 16], len: usize, mask: u32, wanted: u32) -> u32;

    /// Sets bit `i` for each byte whose top bit is set.
    #[inline(always)]
    fn top_bits(self, bytes: &[u8; 16]) -> u32 {
        bytes.iter().rev().fold(0, |bits, &byte| bits << 1 | u32::from(byte >> 7))
    }

    /// Sets bit `i` for each byte that is not 0.
    #[inline(always)]
    fn nonzero(self, bytes: &[u8; 64]) -> u64 {
        let quarter = |bytes: &[u8; 16]| self.top_bits(&bytes.map(|byte| u8::from(byte != 0).wrapping_neg()));
        bytes.as_chunks().0.iter().rev().fold(0, |bits, bytes| bits << 16 | u64::from(quarter(bytes)))
    }

    /// Word `i` of each row of little-endian words, for each `i`.
    #[inline(always)]
    fn transpose(self, rows: [&[u8; 16]; 8]) -> [Self::Lanes; 4] {
        from_fn(|word| self.lanes(rows.map(|row| u32::from_le_bytes(row.as_chunks().0[word]))))
    }

    /// Writes `first + i` for each set bit `i`, lowest first. What follows them is of no use.
    #[inline(always)]
    fn positions(self, bits: u64, first: u8, into: &mut [u8; 64]) {
        let mut len = 0;
        for (byte, bits) in (0..8).zip(bits.to_le_bytes()) {
            let positions = POSITIONS[usize::from(bits)] + u64::from_le_bytes([first + 8 * byte; 8]);
            into[len.min(56)..][..8].copy_from_slice(&positions.to_le_bytes());
            len += bits.count_ones() as usize;
        }
    }
}

/// For each byte, the numbers of its set bits in a byte each. A loop over the bits would end unpredictably.
static POSITIONS: [u64; 256] = {
    let (mut table, mut bits) = ([0; 256], 1);
    while bits < 256 {
        table[bits] = table[bits & (bits - 1)] << 8 | bits.trailing_zeros() as u64;
        bits += 1;
    }
    table
};

#[derive(Clone, Copy)]
pub(crate) struct Portable;

impl Vectors for Portable {
    type Lanes = Array;

    #[inline(always)]
    fn lanes(self, words: [u32; 8]) -> Array {
        Array(words)
    }

    #[inline(always)]
    fn matches(self, words: &[u32; 16], len: usize, mask: u32, wanted: u32) -> u32 {
        (0..len).fold(0, |found, at| found | u32::from(words[at] & mask == wanted) << at)
    }
}

/// The operations that every processor of this architecture has, for code outside a [`Kernel`].
#[cfg(target_arch = "x86_64")]
pub(crate) const BASELINE: x86::Sse2 = x86::Sse2;
#[cfg(not(target_arch = "x86_64"))]
pub(crate) const BASELINE: Portable = Portable;

/// The indices below `len` in a burst, and those that fill its last vector. That spares the compiler a
/// scalar loop for the rest.
#[inline(always)]
pub(crate) fn in_vectors(len: usize) -> impl Iterator<Item = usize> {
    (0..len.min(MAX_BURST).next_multiple_of(16)).map(|index| index % MAX_BURST)
}

/// The first of each eight indices in a burst of `len`. The mask shows the compiler that all eight are in bounds.
#[inline(always)]
pub(crate) fn in_eights(len: usize) -> impl Iterator<Item = usize> {
    (0..len.min(MAX_BURST).div_ceil(8)).map(|eighth| (8 * eighth) & (MAX_BURST - 8))
}

/// Asks for the cache line that holds `items[index]`. An index past the end is harmless.
///
/// The line goes only to the second-level cache, which can wait for a whole burst's lines at once.
/// The first level runs out of room for misses after a few dozen.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    let address = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// The time-stamp counter, where the processor has one.
pub fn cycles() -> Option<u64> {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has RDTSC, and it touches no memory.
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(target_arch = "x86_64"))]
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use icefloe_estimator::Random;

    fn every_operation<V: Vectors>(
        vectors: V,
        rows: [&[u8; 16]; 8],
    ) -> ([[u32; 4]; 8], [u32; 8], u32, [u8; 8]) {
        let [a, b, c, d] = vectors.transpose(rows);
        let (equal, greater) = ((a & vectors.all(1)).equals(b & vectors.all(1)), c.exceeds(d));
        let mixed = V::Lanes::interleave([equal.select(c, d), a << 3 | b >> 5, a + d, c - b]);
        (mixed, greater.words(), equal.bits(), a.top_bytes())
    }

    struct Compare;

    impl Kernel for Compare {
        fn run(self, vectors: impl Vectors) {
            let mut random = Random::new(1);
            let mut hits = 0;
            for len in [8, 12, 15, 16].repeat(1000) {
                let words = from_fn(|_| (random.bits() >> 32) as u32 & 0x8000_8087);
                let found = vectors.matches(&words, len, !0x8082, 0x8000_0001);
                assert_eq!(found, Portable.matches(&words, len, !0x8082, 0x8000_0001));
                hits += found.count_ones();

                let bytes: [u8; 64] = bytemuck::cast(words);
                let first = bytes.first_chunk().unwrap();
                assert_eq!(vectors.top_bits(first), Portable.top_bits(first));
                let rows = from_fn(|row| bytes[3 * row..].first_chunk().unwrap());
                assert_eq!(every_operation(vectors, rows), every_operation(Portable, rows));
                let bits = vectors.nonzero(&bytes);
                assert_eq!(bits, Portable.nonzero(&bytes));
                let mut positions = [0; 64];
                vectors.positions(bits, 192, &mut positions);
                let expected: Vec<u8> = (192..=255).filter(|&at| bytes[usize::from(at - 192)] != 0).collect();
                assert_eq!(positions[..expected.len()], expected);
            }
            assert!(hits > 1000);
        }
    }

    #[test]
    fn vector_and_portable_operations_agree() {
        Simd::all().into_iter().for_each(|simd| simd.run(Compare));
        Compare.run(BASELINE);
    }
}
