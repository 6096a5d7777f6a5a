//! The parser's fast path: remembered header shapes.
//!
//! A *shape* is the headers before a TCP or UDP packet's IP header, as a pattern of the bits that
//! decide how they are read. A frame that has those bits has its fields at the same offsets, and needs no
//! walk. Each shape is tried on a whole chunk of frames without a branch on the outcome, because on a real
//! link the next frame's shape cannot be predicted. What fits is stored, and the rest go to the next shape.
//!
//! A shape may decline any frame, but must read one that it takes exactly as the walk does.

mod learn;
mod read;

use super::Packets;
use super::chunk::Chunk;
use super::tunnel::Tunnels;
use crate::cpu::{Kernel, Simd, Vectors};
use crate::source::Frame;

/// A pattern begins with the first EtherType, and ends within this many of a frame's bytes.
const PATTERN_START: usize = 12;
const PATTERN_LEN: usize = PATTERN_START + 7 * 16;

/// The shapes that are remembered at once.
const MOST_SHAPES: usize = 8;

/// A shape is forgotten when it has been tried this often in a row without a frame that fits.
const MOST_FAILURES: u32 = 256;

/// Of the frames that fit no shape, one in this many is studied for a new one.
const STUDY_EVERY: u32 = 16;

/// The fields that are read only for a meter that needs them.
#[derive(Clone, Copy, Debug)]
pub struct Keep {
    pub vlan: bool,
    pub tunnel: bool,
    pub headers: bool,
}

/// Bits of a big-endian word in the frame. With no bits it reads as 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Field {
    at: usize,
    mask: u32,
}

impl Field {
    #[inline(always)]
    fn read(self, data: &[u8]) -> u32 {
        let word = data.get(self.at..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
        (u32::from_be_bytes(word) & self.mask).wrapping_shr(self.mask.trailing_zeros())
    }
}

/// Where the IP packet must end, for the headers before it to mean what the pattern says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Ending {
    #[default]
    Anywhere,
    /// With the frame, but for padding. Only that tells IP under MPLS from a pseudowire.
    WithFrame,
    /// Within a tunnel's outer packet, whose 16-bit length is at one offset and counts from the other.
    Within { len_at: usize, from: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Shape {
    /// The pattern of the two words before the IP header, and the second one's value if that header is IPv6.
    near_masks: [u32; 2],
    near_values: [u32; 2],
    before_ipv6: u32,
    /// The pattern of the bytes before those, which lies in this many parts of 16.
    masks: [u8; PATTERN_LEN],
    values: [u8; PATTERN_LEN],
    far_parts: usize,
    /// Which version the pattern names, if it does so too early to serve for both.
    only_ipv6: Option<bool>,
    /// Where the IP header begins, and the last Ethernet header before it.
    ip: usize,
    ethernet: usize,
    ending: Ending,
    vlan: Field,
    tunnel: Field,
}

#[derive(Clone, Copy, Debug)]
struct Remembered {
    shape: Shape,
    /// How often in a row no frame has had it.
    failures: u32,
}

/// The shapes that a link has shown lately, about the commonest first.
#[derive(Debug)]
pub struct Shapes {
    /// Never longer than the capacity that it is made with.
    remembered: Vec<Remembered>,
    /// The frames to let pass before one is studied.
    until_study: u32,
    pub simd: Simd,
}

impl Shapes {
    pub fn new() -> Self {
        let remembered = Vec::with_capacity(MOST_SHAPES);
        Self { remembered, until_study: 0, simd: Simd::detect() }
    }

    /// Stores the packet of each frame that has a remembered shape, at its own index after the packets that
    /// there are. Returns those frames.
    #[inline(always)]
    pub fn read(&mut self, chunk: &Chunk<'_>, tunnels: &Tunnels, keep: Keep, packets: &mut Packets) -> u32 {
        let mut taken = 0;
        self.simd.run(Reading { shapes: self, chunk, tunnels, keep, packets, taken: &mut taken });
        taken
    }

    /// Is told of each frame that had no remembered shape, and now and then remembers the shape of one.
    #[inline(always)]
    pub fn learn(&mut self, frame: &Frame<'_>, tunnels: &Tunnels) {
        match self.until_study.checked_sub(1) {
            Some(left) => self.until_study = left,
            None => self.study(frame, tunnels),
        }
    }

    #[cold]
    pub(super) fn study(&mut self, frame: &Frame<'_>, tunnels: &Tunnels) {
        self.until_study = STUDY_EVERY - 1;
        self.remembered.retain(|remembered| remembered.failures < MOST_FAILURES);
        let is_new = |shape: &Shape| self.remembered.iter().all(|remembered| remembered.shape != *shape);
        if let Some(shape) = learn::shape_of(frame, tunnels).filter(is_new) {
            self.remembered.truncate(MOST_SHAPES - 1);
            self.remembered.push(Remembered { shape, failures: 0 });
        }
    }
}

/// [`Shapes::read`], for each instruction set.
struct Reading<'a> {
    shapes: &'a mut Shapes,
    chunk: &'a Chunk<'a>,
    tunnels: &'a Tunnels,
    keep: Keep,
    packets: &'a mut Packets,
    taken: &'a mut u32,
}

impl Kernel for Reading<'_> {
    #[inline(always)]
    fn run(self, vectors: impl Vectors) {
        let Self { shapes: Shapes { remembered, .. }, chunk, tunnels, keep, packets, taken } = self;
        let mut count_before = u32::MAX;
        for rank in 0..remembered.len() {
            let (pending, Remembered { shape, failures }) =
                (chunk.all() & !chunk.other_links & !*taken, &mut remembered[rank]);
            if pending == 0 {
                break;
            }
            let its = shape.read(vectors, (chunk, pending, *taken == 0), (tunnels, keep), packets);
            *failures = if its == 0 { failures.saturating_add(1) } else { 0 };
            // Only a clear lead moves a shape up, so that chance does not keep swapping two.
            if its.count_ones() / 2 > count_before || (count_before == 0 && its != 0) {
                remembered.swap(rank, rank - 1);
            }
            (*taken, count_before) = (*taken | its, its.count_ones());
        }
    }
}
