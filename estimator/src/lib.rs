//! Compact, unbiased probabilistic counters: ICE-Buckets, after Einziger, Fellman, Friedman and
//! Kassner, "ICE Buckets: Improved Counter Estimation for Network Measurement".
//!
//! A counter of 4 to 16 bits stores a *symbol* that stands for a count, and moves up with a
//! probability that keeps the expected estimate equal to the truth. A few counters share a *scale*,
//! which grows coarser only when one of them needs the range. So most counters stay exact, and
//! large ones have a known relative error.
//!
//! ```
//! use icefloe_estimator::{Builder, Counters, Width};
//!
//! let mut packets = Builder::new(Width::TWELVE).seed(7).packed(1_000_000)?;
//! packets.increment(3)?;
//! packets.add(4, 5_000_000_000)?;
//!
//! assert_eq!(packets.estimate(3), 1.0);
//! assert!((packets.estimate(4) / 5e9 - 1.0).abs() < packets.error(4));
//! assert!(packets.memory() * 8 < 13 * 1_000_000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The crate does no I/O and starts no threads. It has three layers, each usable without those
//! above it.
//!
//! # Arrays
//!
//! [`IceBuckets`] is the paper's structure, made by a [`Builder`] in one of two layouts: [`Packed`]
//! wastes no bit at any width, and [`Lines`] keeps 60 one-byte counters in a cache line for speed.
//! It shares the trait [`Counters`] with the earlier schemes in [`baseline`]. [`CountMin`] puts
//! such an array behind hashes, for keys that have no index.
//!
//! # Buckets
//!
//! To keep symbols in a structure of your own, such as a hash table's bucket, implement [`Bucket`].
//! A [`Ladder`] holds the function of each [`Scale`] and moves a bucket between them: local upscale,
//! its share of a global upscale, and downscale.
//!
//! # Symbols
//!
//! A [`Function`] is the optimal estimation function for one error, and has every operation on one
//! [`Symbol`]. Each takes a [`Draw`], from [`Random`] or from any 64 uniform bits. An [`Adder`] does
//! many adds at once.
//!
//! # Choosing parameters
//!
//! A [`Plan`] follows from a memory budget or a wanted error. The formulas behind it are in
//! [`analysis`]. "Error" always means the root-mean-square relative error, as a fraction.

mod adder;
pub mod analysis;
pub mod baseline;
mod bits;
mod bucket;
mod counters;
mod error;
mod function;
mod ice;
mod ladder;
mod plan;
mod random;
mod sketch;
mod symbol;

pub use adder::{Adder, Adds, Growth};
pub use bucket::Bucket;
pub use counters::Counters;
pub use error::{Error, Full};
pub use function::{Function, Sum, capacity, epsilon_for};
pub use ice::{Builder, IceBuckets, Layout, Lines, Packed, Upscales};
pub use ladder::{Ladder, Scale};
pub use plan::{Load, Plan};
pub use random::{Draw, Random};
pub use sketch::{Cells, CountMin, Update};
pub use symbol::{Symbol, Width};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
