//! Adds that a compiler can work out many at a time.
//!
//! This is the rounding of [`Function::add`] and [`Function::increment`] in single precision, without a
//! branch or a table. It declines an add that it could not do as well.

use std::f32::consts::{LN_2, LOG2_E};

use crate::{Function, Random, Symbol, Width};

/// Below this many gaps, 31 random bits are too coarse for an amount.
const FEWEST_GAPS: f32 = 1.0 / 16_384.0;

/// Past this `q - 1`, the series for `ln q` is too short.
const MOST_GROWTH: f32 = 1.0 / 256.0;

/// The same for the longer series of an increment, which serves 8-bit symbols too.
const MOST_INCREMENT_GROWTH: f32 = 1.0 / 8.0;

/// From here up to 2^24, a float's last bit is worth 1.
const WHOLE: f32 = (3 << 22) as f32;

/// What tells one [`Function`] from the others of its width and prefix: `q - 1`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Growth(f32);

impl Growth {
    /// The growth of the function whose error is `epsilon`.
    #[inline(always)]
    pub const fn from_epsilon(epsilon: f32) -> Self {
        Self(2.0 * epsilon * epsilon)
    }
}

impl From<&Function> for Growth {
    #[expect(clippy::cast_possible_truncation, reason = "single precision is the point")]
    fn from(function: &Function) -> Self {
        Self((2.0 * function.epsilon() * function.epsilon()) as f32)
    }
}

/// In place of an add's steps. It stays negative whatever is added to it.
const DECLINED: i32 = i32::MIN;

/// Up to `N` adds for an [`Adder`], field by field.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct Adds<const N: usize> {
    growths: [Growth; N],
    symbols: [i32; N],
    amounts: [i32; N],
    decays: [f32; N],
    /// First the draws, then the argument of the series.
    ratios: [f32; N],
    steps: [i32; N],
}

impl<const N: usize> Adds<N> {
    /// Adds of nothing.
    pub const NONE: Self = Self {
        growths: [Growth(0.0); N],
        symbols: [0; N],
        amounts: [0; N],
        decays: [0.0; N],
        ratios: [0.0; N],
        steps: [0; N],
    };

    /// Says what one of them adds to which symbol.
    #[inline(always)]
    pub fn set(&mut self, index: usize, growth: Growth, symbol: Symbol, amount: u16) {
        (self.growths[index], self.symbols[index], self.amounts[index]) =
            (growth, symbol.0.into(), amount.into());
    }

    /// How far it has moved its symbol up, unless it was declined.
    #[inline(always)]
    pub fn steps(&self, index: usize) -> Option<u32> {
        u32::try_from(self.steps[index]).ok()
    }
}

/// Adds to symbols of one width and prefix, each at a scale of its own. [`add_all`](Self::add_all) and
/// [`increment_all`](Self::increment_all) become vector code.
///
/// The mean of each add is right to a few parts in a million. Whether one is declined does not depend
/// on its draw, so it adds no bias to pass that one to [`Function::add`].
///
/// ```
/// use icefloe_estimator::{Adder, Function, Random, Symbol, Width};
///
/// let function = Function::new(Width::SIXTEEN, 0, 0.005);
/// let adder = Adder::new(Width::SIXTEEN, 0, &mut Random::new(1));
/// for (number, bytes) in [40, 576, 1500].into_iter().enumerate() {
///     let sum = adder.add((&function).into(), Symbol(0), bytes, number).unwrap();
///     assert!((function.value(sum) - f64::from(bytes)).abs() < 2.0);
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Adder {
    prefix: i32,
    top: i32,
    seed: u64,
}

impl Adder {
    /// An adder with fresh draws, for the functions of this width and prefix.
    #[inline]
    pub fn new(width: Width, prefix: u16, random: &mut Random) -> Self {
        Self { prefix: prefix.into(), top: width.top().0.into(), seed: random.bits() }
    }

    /// The symbol that adding `amount` comes to, unless it is declined. `number` picks the draw, and
    /// must differ for each add.
    #[inline(always)]
    pub fn add(&self, growth: Growth, symbol: Symbol, amount: u16, number: usize) -> Option<Symbol> {
        let mut adds = Adds::<1>::NONE;
        adds.set(0, growth, symbol, amount);
        self.add_from(&mut adds, 1, number);
        Some(Symbol(symbol.0 + u16::try_from(adds.steps(0)?).ok()?))
    }

    /// Works out the first `len` of these adds, each with the draw of its index.
    #[inline(always)]
    pub fn add_all<const N: usize>(&self, adds: &mut Adds<N>, len: usize) {
        self.add_from(adds, len, 0);
    }

    /// As one loop this would be so long a chain of dependent steps that the processor overlaps no two turns.
    #[inline(always)]
    fn add_from<const N: usize>(&self, adds: &mut Adds<N>, len: usize, first_number: usize) {
        let len = len.min(N);
        self.draw_and_decay(adds, len, first_number, |growth| 1.0 + growth * (-0.5 + growth * (1.0 / 3.0)));
        let Adds { growths, symbols, amounts, decays, ratios, steps } = adds;
        for index in 0..len {
            let (growth, symbol) = (growths[index].0, symbols[index]);
            let start = (symbol + amounts[index]).min(self.prefix).max(symbol);
            let rest = symbol + amounts[index] - start;

            // Unlike in `Function::climb`, `x` and `u` are multiplied by the first gap, which saves a division.
            let first_gap = 1.0 + growth * (0.5 + self.prefix as f32);
            let (x, u) = (rest as f32 * decays[index], ratios[index] * first_gap);
            ratios[index] = (x - u) / (first_gap + (x + u) * (0.5 * growth));

            let in_range = (growth > 0.0) & (growth < MOST_GROWTH);
            let is_precise = ((rest == 0) | (x > FEWEST_GAPS * first_gap)) & (x * growth < 0.5 * first_gap);
            // Gaps only grow, so there are at most as many steps as first gaps in the amount.
            let fits = x < (self.top - 1 - start) as f32 * first_gap;
            steps[index] = if in_range & is_precise & fits { start - symbol } else { DECLINED };
        }
        for index in 0..len {
            let (growth, ratio) = (growths[index].0, ratios[index]);
            let t = (0.5 * growth * ratio) * (0.5 * growth * ratio);
            let series = (1.0 / 3.0 + t * 0.2) + (t * t) * (1.0 / 7.0 + t * (1.0 / 9.0));
            // The factor is `(q - 1) / ln q`.
            let plain = ratio * (1.0 + growth * (0.5 - growth * (1.0 / 12.0)));
            steps[index] += ceiling(plain + (plain * t) * series).clamp(0, 0xffff);
        }
    }

    /// Works out whether adding one moves each of the first `len` symbols up, whatever their amounts are. It
    /// serves coarser functions than [`add_all`](Self::add_all) does.
    #[inline(always)]
    pub fn increment_all<const N: usize>(&self, adds: &mut Adds<N>, len: usize) {
        let len = len.min(N);
        self.draw_and_decay(adds, len, 0, |growth| {
            let high = 0.2 + growth * (-1.0 / 6.0 + growth * (1.0 / 7.0));
            1.0 + growth * (-0.5 + growth * (1.0 / 3.0 + growth * (-0.25 + growth * high)))
        });
        let Adds { growths, symbols, decays, ratios: draws, steps, .. } = adds;
        for index in 0..len {
            // The odds are `x / first_gap`. At scale 0 that is 1, which no draw exceeds.
            let (growth, symbol, x) = (growths[index].0, symbols[index], decays[index]);
            let first_gap = 1.0 + growth * (0.5 + self.prefix as f32);
            let moves = (symbol < self.prefix) | (draws[index] * first_gap <= x);
            let in_range = (growth < MOST_INCREMENT_GROWTH) & (symbol < self.top);
            steps[index] = if in_range & (x > FEWEST_GAPS * first_gap) { moves.into() } else { DECLINED };
        }
    }

    /// Gives each add its draw, and its decay: how much less likely a step is at its symbol than at the end of
    /// the prefix. `log_over` is a series for `ln q / (q - 1)`.
    #[inline(always)]
    fn draw_and_decay<const N: usize>(
        &self,
        Adds { growths, symbols, decays, ratios: draws, .. }: &mut Adds<N>,
        len: usize,
        first_number: usize,
        log_over: impl Fn(f32) -> f32,
    ) {
        for index in 0..len {
            let growth = growths[index].0;
            let halvings =
                (symbols[index] - self.prefix).max(0) as f32 * (growth * LOG2_E) * log_over(growth);
            // So small a decay is declined anyway.
            decays[index] = if halvings < 100.0 { halvings } else { 100.0 };
            draws[index] = draw(self.seed, first_number.wrapping_add(index));
        }
        decays[..len].iter_mut().for_each(|decay| *decay = halved(*decay));
    }
}

/// A uniform number in `(0, 1]`. Each step is a bijection of 32 bits, so it is as uniform as the seed.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "takes the seed's two halves")]
fn draw(seed: u64, number: usize) -> f32 {
    let mut bits = (seed as u32).wrapping_add(number as u32).wrapping_mul(0x9e37_79b1);
    bits = (bits ^ bits >> 16 ^ (seed >> 32) as u32).wrapping_mul(0x85eb_ca6b);
    bits = (bits ^ bits >> 15).wrapping_mul(0xc2b2_ae35);
    ((bits >> 1).cast_signed() as f32 + 0.5) * (1.0 / (1u32 << 31) as f32)
}

/// `2^-times`, for `times` from 0 to 100: the whole part through the exponent, the rest by Taylor's series.
#[inline(always)]
fn halved(times: f32) -> f32 {
    let nearest = times + WHOLE;
    let y = (nearest - WHOLE - times) * LN_2;
    let (square, high) = (y * y, (1.0 / 24.0 + y * (1.0 / 120.0)) + (y * y) * (1.0 / 720.0));
    let power = 1.0 + (y + square * ((0.5 + y * (1.0 / 6.0)) + square * high));
    f32::from_bits(power.to_bits().wrapping_sub(nearest.to_bits() << 23))
}

/// Rounds a small value up, without the checks of a cast.
#[inline(always)]
fn ceiling(value: f32) -> i32 {
    let nearest = value + WHOLE;
    let below = nearest.to_bits().wrapping_sub(WHOLE.to_bits()).cast_signed();
    below.wrapping_add(i32::from(value > nearest - WHOLE))
}
