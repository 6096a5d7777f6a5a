//! The optimal estimation function, and every operation on a single symbol.
//!
//! With an exact prefix of `k` symbols, `A(l) = l` up to `k`, and from there the paper's recursion
//! `A(l + 1) = q A(l) + 1 + ε²` with `q = 1 + 2ε²`. The gaps `D(l) = A(l + 1) - A(l)` then grow by
//! the factor `q` from `D(k) = 1 + ε² + 2ε²k`, which gives the closed form
//!
//! ```text
//! A(l) = k + D(k) (q^(l - k) - 1) / (q - 1)
//! ```
//!
//! For `k = 0` this is the paper's Equation 1.

use crate::{Draw, Symbol, Width};

/// The paper's `m(ε)`: the largest count that `width` bits hold at the error `epsilon`.
pub fn capacity(width: Width, prefix: u16, epsilon: f64) -> f64 {
    Curve::new(width, prefix, epsilon).value(f64::from(width.top().0))
}

/// The paper's `ε(M)`: the smallest error at which `width` bits hold `count`.
pub fn epsilon_for(width: Width, prefix: u16, count: f64) -> f64 {
    if count <= f64::from(width.top().0) {
        return 0.0;
    }
    let (mut low, mut high) = (0.0, 1.0);
    while capacity(width, prefix, high) < count && high < 1e9 {
        high *= 2.0;
    }
    for _ in 0..96 {
        let middle = 0.5 * (low + high);
        if capacity(width, prefix, middle) < count {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}

/// The closed form, which also holds past the top symbol.
#[derive(Clone, Copy, Debug)]
struct Curve {
    /// `k`. At ε = 0 it is the top symbol.
    exact: u16,
    /// `q - 1`.
    growth: f64,
    /// `ln q`.
    log_growth: f64,
    /// `D(k)`.
    first_gap: f64,
}

impl Curve {
    fn new(width: Width, prefix: u16, epsilon: f64) -> Self {
        let growth = 2.0 * epsilon * epsilon;
        let exact = if growth > 0.0 { prefix } else { width.top().0 };
        Self { exact, growth, log_growth: growth.ln_1p(), first_gap: 1.0 + growth * (0.5 + f64::from(exact)) }
    }

    #[inline]
    fn value(&self, symbol: f64) -> f64 {
        let exact = f64::from(self.exact);
        if symbol <= exact || self.growth == 0.0 {
            return symbol;
        }
        exact + self.first_gap * exp_m1((symbol - exact) * self.log_growth) / self.growth
    }

    /// `q^-steps`.
    fn shrink(&self, steps: usize) -> f64 {
        (-(steps as f64) * self.log_growth).exp()
    }

    /// `1 / D(k + steps)`. The packet path has tables, so this is kept out of its way.
    #[cold]
    #[inline(never)]
    fn odds(&self, steps: usize) -> f64 {
        self.shrink(steps) / self.first_gap
    }
}

/// From here on `exp` and `ln` lose at most four bits to cancellation, and are several times as fast as the
/// functions that avoid it. An upscale calls one of each for every symbol.
const NEAR_ZERO: f64 = 1.0 / 16.0;

#[inline]
fn exp_m1(x: f64) -> f64 {
    if x.abs() < NEAR_ZERO { x.exp_m1() } else { x.exp() - 1.0 }
}

#[inline]
fn ln_1p(x: f64) -> f64 {
    if x.abs() < NEAR_ZERO { x.ln_1p() } else { (1.0 + x).ln() }
}

/// Rounds up without a library call or a saturating cast. Past 2^51 the result is merely large.
#[inline(always)]
fn ceiling(value: f64) -> i64 {
    /// From here up to 2^53, a float's last bit is worth 1.
    const WHOLE: f64 = (3u64 << 51) as f64;
    let nearest = value + WHOLE;
    nearest.to_bits().wrapping_sub(WHOLE.to_bits()).cast_signed() + i64::from(value > nearest - WHOLE)
}

/// What adding to a symbol comes to.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub enum Sum {
    /// The new symbol.
    Fits(Symbol),
    /// The new estimate, which is past the top symbol. Store it at a coarser scale: to upscale and
    /// then draw again would throw away only the draws that rounded up, which is a bias.
    Over(f64),
}

impl Sum {
    /// The new symbol, if the sum fits.
    #[inline]
    pub fn symbol(self) -> Option<Symbol> {
        match self {
            Self::Fits(symbol) => Some(symbol),
            Self::Over(_) => None,
        }
    }
}

/// The estimation function `A_ε` for one error, symbol width and exact prefix.
#[derive(Clone, Debug)]
pub struct Function {
    curve: Curve,
    top: u16,
    epsilon: f64,
    capacity: f64,
    /// `2 / ln q`.
    steps_per_atanh: f64,
    /// `1 / D(k + 256 h + l)` is `odds[HIGH][h] * odds[LOW][l]`: 4 KiB where one table of 16-bit
    /// symbols would take 512.
    odds: Option<Box<[[f64; 256]; 2]>>,
}

const LOW: usize = 0;
const HIGH: usize = 1;

impl Function {
    /// The function with relative error `epsilon` whose first `prefix` symbols count exactly.
    /// At an `epsilon` of 0 it is the identity.
    pub fn new(width: Width, prefix: u16, epsilon: f64) -> Self {
        let function = Self::without_tables(width, prefix, epsilon);
        let curve = function.curve;
        let odds =
            [std::array::from_fn(|low| curve.shrink(low)), std::array::from_fn(|high| curve.odds(high << 8))];
        Self { odds: Some(Box::new(odds)), ..function }
    }

    /// The same function in 4 KiB less, at the price of an exponential for each update.
    pub fn without_tables(width: Width, prefix: u16, epsilon: f64) -> Self {
        let top = width.top().0;
        let curve = Curve::new(width, prefix.min(top), epsilon);
        Self {
            curve,
            top,
            epsilon,
            capacity: curve.value(f64::from(top)),
            steps_per_atanh: if curve.growth > 0.0 { 2.0 / curve.log_growth } else { 0.0 },
            odds: None,
        }
    }

    /// The bound on every estimate's relative standard error (Theorem 2).
    #[inline]
    pub fn epsilon(&self) -> f64 {
        self.epsilon
    }

    /// The value of the top symbol.
    #[inline]
    pub fn capacity(&self) -> f64 {
        self.capacity
    }

    /// The largest symbol that is its own value: the prefix, or the top symbol at ε = 0.
    #[inline]
    pub fn exact_limit(&self) -> Symbol {
        Symbol(self.curve.exact)
    }

    /// The bytes that this function takes, its tables included.
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.odds.as_deref().map_or(0, size_of_val)
    }

    /// `A(l)`, the count that a symbol stands for (Equation 1).
    #[inline]
    pub fn value(&self, symbol: Symbol) -> f64 {
        self.curve.value(f64::from(symbol.0))
    }

    /// The bound on the relative standard error of a counter that has only grown to `symbol`:
    /// 0 inside the exact prefix, else ε.
    #[inline]
    pub fn error(&self, symbol: Symbol) -> f64 {
        if symbol.0 < self.curve.exact { 0.0 } else { self.epsilon }
    }

    /// `1 / D(l)`, the probability that one more packet moves `symbol` up.
    #[inline]
    pub fn odds(&self, symbol: Symbol) -> f64 {
        if symbol.0 < self.curve.exact { 1.0 } else { self.odds_past_prefix(symbol.0) }
    }

    #[inline]
    fn odds_past_prefix(&self, symbol: u16) -> f64 {
        let steps = usize::from(symbol.wrapping_sub(self.curve.exact));
        match &self.odds {
            Some(odds) => odds[HIGH][steps >> 8] * odds[LOW][steps & 0xff],
            None => self.curve.odds(steps),
        }
    }

    /// Adds one: two table reads, a multiplication and a comparison.
    #[inline]
    pub fn increment(&self, symbol: Symbol, draw: Draw) -> Sum {
        let moves = (symbol.0 < self.curve.exact) | draw.below(self.odds_past_prefix(symbol.0));
        let next = u32::from(symbol.0) + u32::from(moves);
        match u16::try_from(next) {
            Ok(next) if next <= self.top => Sum::Fits(Symbol(next)),
            _ => self.land(f64::from(next)),
        }
    }

    /// Takes one away, with probability `1 / D(l - 1)`. Zero stays zero.
    #[inline]
    pub fn decrement(&self, symbol: Symbol, draw: Draw) -> Symbol {
        let below = Symbol(symbol.0.saturating_sub(1));
        if below.0 < self.curve.exact || draw.below(self.odds(below)) { below } else { symbol }
    }

    /// Adds `amount` in constant time, rounding to one of the two symbols beside the true sum.
    ///
    /// No unbiased rounding has less variance, so the error is at most that of `amount` increments.
    #[inline(always)]
    pub fn add(&self, symbol: Symbol, amount: u64, draw: Draw) -> Sum {
        // What fits in the prefix climbs by nothing. A branch for it would often be mispredicted.
        let plain = amount.saturating_add(u64::from(symbol.0));
        let start = symbol.0.max(u16::try_from(plain).unwrap_or(u16::MAX).min(self.curve.exact));
        self.climb(start, (plain - u64::from(start)) as f64, draw)
    }

    /// The symbol for `value`, rounded up or down without bias (Equation 2 and Algorithm 1).
    #[inline]
    pub fn encode(&self, value: f64, draw: Draw) -> Sum {
        let exact = f64::from(self.curve.exact);
        if value > self.capacity {
            Sum::Over(value)
        } else if value <= exact {
            self.land(draw.round(value) as f64)
        } else {
            let steps = self.steps_far((value - exact) / self.curve.first_gap, draw.0);
            // Only floating-point rounding takes a value within capacity past the top.
            Sum::Fits(Symbol(
                u16::try_from(i64::from(self.curve.exact) + steps).unwrap_or(u16::MAX).min(self.top),
            ))
        }
    }

    /// Moves a symbol of the function `from` to this one: SymbolUpscale (Algorithm 1), which is
    /// also the paper's symbol downscale.
    #[inline]
    pub fn convert(&self, symbol: Symbol, from: &Self, draw: Draw) -> Sum {
        if symbol.0 <= self.curve.exact.min(from.curve.exact) {
            return Sum::Fits(symbol);
        }
        self.encode(from.value(symbol), draw)
    }

    /// Adds `amount` to a symbol at or past the prefix, or nothing to any symbol.
    ///
    /// With `x` the amount in gaps of `start` and `u` the draw, Algorithm 1 takes step `j + 1` when
    /// `(q^j - 1) / (q - 1) + u q^j < x`. Solved for `j`, the number of steps is the ceiling of
    /// `ln((1 + x (q - 1)) / (1 + u (q - 1))) / ln q`. That logarithm is `2 atanh(s)`, and `s` is
    /// nearly always small enough for four terms of the series. Its sign is that of `x - u`, so
    /// tiny probabilities stay right.
    #[inline(always)]
    fn climb(&self, start: u16, amount: f64, draw: Draw) -> Sum {
        /// Below this the series is off by less than 3e-11.
        const SERIES_LIMIT: f64 = 1.0 / 16.0;
        let (x, u, growth) = (amount * self.odds_past_prefix(start), draw.0, self.curve.growth);
        let s = (x - u) * growth / (2.0 + (x + u) * growth);
        if s.abs() < SERIES_LIMIT && start != self.top {
            let t = s * s;
            let steps = self.steps_per_atanh * s * (1.0 + t * (1.0 / 3.0 + t * (0.2 + t * (1.0 / 7.0))));
            if let Ok(next) = u16::try_from(i64::from(start) + ceiling(steps).max(0))
                && next <= self.top
            {
                return Sum::Fits(Symbol(next));
            }
        }
        self.climb_far(start, x, u)
    }

    #[cold]
    fn climb_far(&self, start: u16, x: f64, u: f64) -> Sum {
        if self.curve.growth == 0.0 {
            return self.land(f64::from(start) + Draw(u).round(x) as f64);
        }
        self.land(f64::from(start) + self.steps_far(x, u) as f64)
    }

    /// The steps of [`climb`](Self::climb), by the logarithm itself.
    #[inline(always)]
    fn steps_far(&self, x: f64, u: f64) -> i64 {
        let growth = self.curve.growth;
        ceiling(ln_1p((x - u) * growth / (1.0 + u * growth)) * (0.5 * self.steps_per_atanh)).max(0)
    }

    /// The outcome of reaching a whole symbol, which may lie past the top.
    #[cold]
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "checked against the top")]
    fn land(&self, symbol: f64) -> Sum {
        if symbol <= f64::from(self.top) {
            Sum::Fits(Symbol(symbol as u16))
        } else {
            Sum::Over(self.curve.value(symbol))
        }
    }
}
