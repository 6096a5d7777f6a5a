//! The vector operations in SSE2, AVX2 and AVX-512.

use std::arch::x86_64::{_mm256_and_si256 as and, *};
use std::ops::{Add, BitAnd, BitOr, Shl, Shr, Sub};

use bytemuck::cast;

use super::{Array, Kernel, Lanes, Vectors};

#[inline(always)]
fn all(word: u32) -> __m256i {
    cast([word; 8])
}

/// What every x86-64 processor has.
#[derive(Clone, Copy)]
pub struct Sse2;

impl Vectors for Sse2 {
    type Lanes = Array;

    #[inline(always)]
    fn lanes(self, words: [u32; 8]) -> Array {
        Array(words)
    }

    #[inline(always)]
    fn matches(self, words: &[u32; 16], len: usize, mask: u32, wanted: u32) -> u32 {
        let quarters: [__m128i; 4] = cast(*words);
        // SAFETY: every x86-64 processor has SSE2. No intrinsic here touches memory.
        let found = unsafe {
            let equal = |quarter| _mm_cmpeq_epi32(_mm_and_si128(quarter, cast([mask; 4])), cast([wanted; 4]));
            let low = _mm_packs_epi32(equal(quarters[0]), equal(quarters[1]));
            let high = if len > 8 { _mm_packs_epi32(equal(quarters[2]), equal(quarters[3])) } else { low };
            _mm_movemask_epi8(_mm_packs_epi16(low, high))
        };
        found.cast_unsigned() & ((1 << len) - 1)
    }

    #[inline(always)]
    fn top_bits(self, bytes: &[u8; 16]) -> u32 {
        // SAFETY: as in `matches`.
        unsafe { _mm_movemask_epi8(cast(*bytes)) }.cast_unsigned()
    }
}

/// Proof that the processor has AVX2: only the `run` functions make one.
#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    pub fn is_present() -> bool {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    pub fn run(kernel: impl Kernel) {
        kernel.run(Self(()));
    }
}

impl Vectors for Avx2 {
    type Lanes = Ymm;

    #[inline(always)]
    fn matches(self, words: &[u32; 16], len: usize, mask: u32, wanted: u32) -> u32 {
        let [low, high]: [__m256i; 2] = cast(*words);
        // SAFETY: `self` exists, so the processor has AVX2. No intrinsic here touches memory.
        let found = unsafe {
            let (mask, wanted) = (all(mask), all(wanted));
            let low = _mm256_cmpeq_epi32(and(low, mask), wanted);
            let high = _mm256_cmpeq_epi32(and(high, mask), wanted);
            let high = if len > 8 { _mm256_movemask_ps(_mm256_castsi256_ps(high)) } else { 0 };
            _mm256_movemask_ps(_mm256_castsi256_ps(low)) | high << 8
        };
        found.cast_unsigned() & ((1 << len) - 1)
    }

    #[inline(always)]
    fn top_bits(self, bytes: &[u8; 16]) -> u32 {
        Sse2.top_bits(bytes)
    }

    #[inline(always)]
    fn nonzero(self, bytes: &[u8; 64]) -> u64 {
        let [low, high]: [__m256i; 2] = cast(*bytes);
        // SAFETY: as in `matches`.
        let zeros = unsafe {
            [
                _mm256_movemask_epi8(_mm256_cmpeq_epi8(low, all(0))),
                _mm256_movemask_epi8(_mm256_cmpeq_epi8(high, all(0))),
            ]
        };
        !cast::<_, u64>(zeros)
    }

    #[inline(always)]
    fn lanes(self, words: [u32; 8]) -> Ymm {
        Ymm(cast(words))
    }

    /// Shuffles stay within a vector's halves, so the loads put rows `i` and `i + 4` side by side.
    #[inline(always)]
    fn transpose(self, rows: [&[u8; 16]; 8]) -> [Ymm; 4] {
        let mut square = [self.all(0); 4];
        for (row, both) in square.iter_mut().enumerate() {
            // SAFETY: as in `matches`.
            *both = Ymm(unsafe { _mm256_set_m128i(cast(*rows[row + 4]), cast(*rows[row])) });
        }
        transpose_halves(square)
    }
}

/// AVX2's lanes. Only an [`Avx2`] makes one, so each is the same proof.
#[derive(Clone, Copy)]
pub struct Ymm(__m256i);

/// Transposes the square of the four low halves, and that of the high ones.
#[inline(always)]
fn transpose_halves([Ymm(a), Ymm(b), Ymm(c), Ymm(d)]: [Ymm; 4]) -> [Ymm; 4] {
    // SAFETY: a `Ymm` exists, so the processor has AVX2. No intrinsic here touches memory.
    unsafe {
        let (low_ab, high_ab) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let (low_cd, high_cd) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
        [
            Ymm(_mm256_unpacklo_epi64(low_ab, low_cd)),
            Ymm(_mm256_unpackhi_epi64(low_ab, low_cd)),
            Ymm(_mm256_unpacklo_epi64(high_ab, high_cd)),
            Ymm(_mm256_unpackhi_epi64(high_ab, high_cd)),
        ]
    }
}

macro_rules! operators {
    ($($trait:ident<$other:ty>::$method:ident = |$b:ident| $intrinsic:ident($operand:expr);)*) => {$(
        impl $trait<$other> for Ymm {
            type Output = Self;

            #[inline(always)]
            fn $method(self, $b: $other) -> Self {
                // SAFETY: as in `transpose_halves`.
                Self(unsafe { $intrinsic(self.0, $operand) })
            }
        }
    )*};
}

operators! {
    BitAnd<Self>::bitand = |other| and(other.0);
    BitOr<Self>::bitor = |other| _mm256_or_si256(other.0);
    Add<Self>::add = |other| _mm256_add_epi32(other.0);
    Sub<Self>::sub = |other| _mm256_sub_epi32(other.0);
    Shl<u8>::shl = |bits| _mm256_sllv_epi32(all(bits.into()));
    Shr<u8>::shr = |bits| _mm256_srlv_epi32(all(bits.into()));
}

impl Lanes for Ymm {
    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        // SAFETY: as in `transpose_halves`.
        Self(unsafe { _mm256_cmpeq_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn exceeds(self, other: Self) -> Self {
        // SAFETY: as in `transpose_halves`.
        Self(unsafe { _mm256_cmpgt_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn select(self, set: Self, clear: Self) -> Self {
        // SAFETY: as in `transpose_halves`.
        Self(unsafe { _mm256_blendv_epi8(clear.0, set.0, self.0) })
    }

    #[inline(always)]
    fn bits(self) -> u32 {
        // SAFETY: as in `transpose_halves`.
        unsafe { _mm256_movemask_ps(cast(self.0)) }.cast_unsigned()
    }

    #[inline(always)]
    fn top_bytes(self) -> [u8; 8] {
        let [low, high] = cast((self >> 24).0);
        // SAFETY: as in `transpose_halves`.
        let halves = unsafe { _mm_packus_epi32(low, high) };
        // SAFETY: the same.
        unsafe { _mm_cvtsi128_si64(_mm_packus_epi16(halves, halves)) }.to_le_bytes()
    }

    #[inline(always)]
    fn words(self) -> [u32; 8] {
        cast(self.0)
    }

    #[inline(always)]
    fn interleave(columns: [Self; 4]) -> [[u32; 4]; 8] {
        let [a, b, c, d] = transpose_halves(columns);
        let [a, e, b, f, c, g, d, h]: [[u32; 4]; 8] = cast([a.0, b.0, c.0, d.0]);
        [a, b, c, d, e, f, g, h]
    }
}

/// The same proof for AVX-512.
#[derive(Clone, Copy)]
pub struct Avx512(Avx2);

impl Avx512 {
    /// The first processors with AVX-512, which slow down to run it, lack VBMI2.
    pub fn is_present() -> bool {
        Avx2::is_present()
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vbmi2")
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt,avx512bw,avx512dq,avx512vl,avx512vbmi2")]
    pub fn run(kernel: impl Kernel) {
        kernel.run(Self(Avx2(())));
    }
}

impl Vectors for Avx512 {
    type Lanes = Ymm;

    #[inline(always)]
    fn lanes(self, words: [u32; 8]) -> Ymm {
        self.0.lanes(words)
    }

    #[inline(always)]
    fn matches(self, words: &[u32; 16], len: usize, mask: u32, wanted: u32) -> u32 {
        self.0.matches(words, len, mask, wanted)
    }

    #[inline(always)]
    fn top_bits(self, bytes: &[u8; 16]) -> u32 {
        Sse2.top_bits(bytes)
    }

    #[inline(always)]
    fn nonzero(self, bytes: &[u8; 64]) -> u64 {
        // SAFETY: `self` exists, so the processor has AVX-512. No intrinsic here touches memory.
        unsafe { _mm512_test_epi8_mask(cast(*bytes), cast(*bytes)) }
    }

    #[inline(always)]
    fn transpose(self, rows: [&[u8; 16]; 8]) -> [Ymm; 4] {
        self.0.transpose(rows)
    }

    #[inline(always)]
    fn positions(self, bits: u64, first: u8, into: &mut [u8; 64]) {
        let offsets: __m512i = cast(std::array::from_fn::<u8, 64, _>(|offset| offset.to_le_bytes()[0]));
        // SAFETY: as in `nonzero`.
        *into =
            cast(unsafe { _mm512_maskz_compress_epi8(bits, _mm512_add_epi8(offsets, cast([first; 64]))) });
    }
}
