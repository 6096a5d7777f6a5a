//! The small table that keeps a shard's heaviest flows exact.
//!
//! A heavy flow keeps its slot, and counts plainly in its cell whatever its block's scale. When the
//! cell is full it spills into the flow's heavy slot here, so few of its packets come this far.

use bytemuck::Zeroable;

use super::variance::Carried;
use crate::cpu::{BASELINE, Vectors, prefetch};
use crate::memory::{OutOfMemory, Pages, Region};

/// The heavy slots that a flow can choose from: the table is set-associative.
const WAYS: usize = 16;

/// A flow replaces only one this many times lighter, so that equals do not keep swapping.
const MARGIN: f64 = 1.5;

/// What a packet weighs beside its bytes, so that a flood of small packets is heavy too.
const PACKET_WEIGHT: u64 = 512;

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
struct Set {
    /// One more than the number of each heavy slot's flow, or 0.
    owners: [u32; WAYS],
    counts: [[u64; 2]; WAYS],
    /// The variance of what each flow had been estimated at when it came here.
    carried: [Carried; WAYS],
}

/// Flows are known by the [number](crate::shard::block::Place::number) of their slot in the blocks.
pub struct HeavyTable {
    sets: Region<Set>,
    /// For each set, a weight that no flow is below. It turns most flows away without a look at the set.
    floors: Box<[u64]>,
    /// The ways of a set that are in use.
    ways: usize,
    len: usize,
}

/// A heavy slot that a flow may have.
pub struct Candidate {
    way: usize,
    /// The flow that must first give it up.
    pub victim: Option<usize>,
}

fn weight([packets, bytes]: [u64; 2]) -> u64 {
    bytes.saturating_add(packets.saturating_mul(PACKET_WEIGHT))
}

#[expect(clippy::cast_possible_truncation, reason = "a shard has fewer than 2^32 slots")]
#[inline(always)]
fn owner(flow: usize) -> u32 {
    flow as u32 + 1
}

impl HeavyTable {
    /// The bytes of a table for this many flows.
    pub fn bytes(flows: usize) -> u64 {
        (flows.div_ceil(WAYS) * (size_of::<Set>() + size_of::<u64>())) as u64
    }

    pub fn new(flows: usize, pages: Pages) -> Result<Self, OutOfMemory> {
        let sets = flows.div_ceil(WAYS).max(1);
        Ok(Self {
            sets: Region::new(sets, pages)?,
            floors: vec![0; sets].into(),
            ways: flows.div_ceil(sets),
            len: 0,
        })
    }

    #[inline(always)]
    fn set_of(&self, flow: usize) -> usize {
        (owner(flow).wrapping_mul(0x9e37_79b1) as usize * self.sets.len()) >> 32
    }

    /// The set and way of a flow that is heavy.
    #[inline(always)]
    fn find(&self, flow: usize) -> (usize, usize) {
        let set = self.set_of(flow);
        let ways = BASELINE.matches(&self.sets[set].owners, WAYS, u32::MAX, owner(flow));
        (set, ways.trailing_zeros() as usize)
    }

    /// Asks for all of a heavy flow's set, since finding its way first would be a second wait.
    #[inline(always)]
    pub fn prefetch(&self, flow: usize) {
        let Set { owners, counts, .. } = &self.sets[self.set_of(flow)];
        prefetch(owners, 0);
        [0, 4, 8, 12, WAYS - 1].into_iter().for_each(|way| prefetch(counts, way));
    }

    /// The packets and bytes in a flow's heavy slot, and the variance that came with them.
    pub fn get(&self, flow: usize) -> ([u64; 2], Carried) {
        let (set, way) = self.find(flow);
        (self.sets[set].counts[way], self.sets[set].carried[way])
    }

    /// Adds to them.
    #[inline(always)]
    pub fn add(&mut self, flow: usize, [packets, bytes]: [u64; 2]) {
        let (set, way) = self.find(flow);
        let counts = &mut self.sets[set].counts[way];
        *counts = [counts[0] + packets, counts[1].saturating_add(bytes)];
    }

    /// A heavy slot for a flow with these counts, if it is heavy enough for one.
    pub fn candidate(&mut self, flow: usize, [packets, bytes]: [f64; 2]) -> Option<Candidate> {
        let (set, most) = (self.set_of(flow), (PACKET_WEIGHT as f64 * packets + bytes) / MARGIN);
        if self.floors[set] as f64 >= most {
            return None;
        }
        if let Some(free) = self.free_way(set) {
            return Some(free);
        }
        let Set { owners, counts, .. } = &self.sets[set];
        let weights = counts[..self.ways].iter().map(|&counts| weight(counts));
        let (way, lightest) = weights.enumerate().min_by_key(|&(_, weight)| weight)?;
        self.floors[set] = lightest;
        (most > lightest as f64).then_some(Candidate { way, victim: Some(owners[way] as usize - 1) })
    }

    fn free_way(&self, set: usize) -> Option<Candidate> {
        let way = BASELINE.matches(&self.sets[set].owners, WAYS, u32::MAX, 0).trailing_zeros() as usize;
        (way < self.ways).then_some(Candidate { way, victim: None })
    }

    /// Follows a heavy flow to another number, if that has a heavy slot free. Says whether it has.
    pub fn renumber(&mut self, from: usize, to: usize) -> bool {
        let Some(free) = self.free_way(self.set_of(to)) else { return false };
        let (counts, carried) = self.get(from);
        self.remove(from);
        self.insert(to, free, counts, carried);
        true
    }

    /// Gives a flow that heavy slot, once it is free.
    pub fn insert(
        &mut self,
        flow: usize,
        Candidate { way, .. }: Candidate,
        counts: [u64; 2],
        carried: Carried,
    ) {
        let set = self.set_of(flow);
        let set = &mut self.sets[set];
        (set.owners[way], set.counts[way], set.carried[way]) = (owner(flow), counts, carried);
        self.len += 1;
    }

    /// Frees a flow's heavy slot.
    pub fn remove(&mut self, flow: usize) {
        let (set, way) = self.find(flow);
        self.len -= 1;
        self.floors[set] = 0;
        self.sets[set].owners[way] = 0;
    }

    /// How many flows are heavy.
    pub fn len(&self) -> usize {
        self.len
    }
}
