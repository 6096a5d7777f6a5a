//! The walk over the table that notes last-seen times, ends flows and lets scales come down.
//!
//! It goes a group of blocks at a time, and passes over a group in which no flow can have timed out. On a
//! port the groups are spread over the sweep's period, between bursts. A capture can wait, so there the
//! whole table is swept whenever its own clock has moved on by a period.

use super::entries::{Ages, Entries, Entry};
use super::table::Table;
use crate::cpu::{Kernel, Vectors, prefetch};
use crate::list::ones;
use crate::rings::Outbox;
use crate::shard::block::{Block, Layout, Place};
use crate::{End, Time};

/// The blocks in a group.
const GROUP: usize = 64;

/// The most groups that one slice passes over.
const MOST_SKIPPED: usize = 256;

const NEVER: Time = Time(u64::MAX);

pub struct Sweep {
    /// For each group, a time before which it needs no visit.
    due: Box<[Time]>,
    /// The same for each block, if entries are precise. Without it a visit would read all of a group's entries.
    block_due: Box<[Time]>,
    /// The flows of one group that are about to end. Never longer than the capacity that it is made with.
    ending: Vec<Place>,
    began: Option<Time>,
    /// The next group.
    cursor: usize,
}

impl Sweep {
    /// The bytes that it takes for a table of this many blocks, but for a constant.
    pub fn bytes<E: Entry>(blocks: usize) -> u64 {
        ((blocks.div_ceil(GROUP) + if E::PRECISE { blocks } else { 0 }) * size_of::<Time>()) as u64
    }

    pub fn new<L: Layout, E: Entry>(blocks: usize) -> Self {
        Self {
            due: vec![NEVER; blocks.div_ceil(GROUP)].into(),
            block_due: vec![NEVER; if E::PRECISE { blocks } else { 0 }].into(),
            ending: Vec::with_capacity(GROUP * L::SLOTS),
            began: None,
            cursor: 0,
        }
    }

    /// Whether a flow that moves so is still visited once in every period.
    pub fn allows_move(&self, from: Place, to: Place) -> bool {
        let is_swept = |place: Place| place.block / GROUP < self.cursor;
        to.block < from.block && is_swept(to) == is_swept(from)
    }

    /// Notes that the flow in `place` needs a visit from `time` on.
    #[inline(always)]
    pub fn expect(&mut self, place: Place, time: Time) {
        let due = &mut self.due[place.block / GROUP];
        *due = time.min(*due);
        if let Some(due) = self.block_due.get_mut(place.block) {
            *due = time.min(*due);
        }
    }

    /// Asks for the line that [`expect`](Self::expect) will write.
    #[inline(always)]
    pub fn prefetch(&self, place: Place) {
        prefetch(&self.block_due, place.block.min(self.block_due.len()));
    }

    /// Has every group visited again, as after a change of the timeouts.
    pub fn expect_all(&mut self) {
        self.due.fill(Time(0));
        self.block_due.fill(Time(0));
    }

    /// The nanoseconds since this sweep began. A capture's clock can step back.
    #[inline(always)]
    fn elapsed(&mut self, now: Time) -> u64 {
        now.0 - self.began.insert(self.began.map_or(now, |began| began.min(now))).0
    }
}

/// Notes the last times of a port's group, which begins with the block `first`.
struct Ageing<'a, L, E> {
    entries: &'a mut Entries<L, E>,
    first: usize,
    group: &'a mut [Block<L>],
    ages: Ages,
    /// For each block, the slots whose flow may have timed out.
    old: &'a mut [u32; GROUP],
    is_empty: &'a mut bool,
}

impl<L: Layout, E: Entry> Kernel for Ageing<'_, L, E> {
    #[inline(always)]
    fn run(self, vectors: impl Vectors) {
        for ((index, block), old) in (self.first..).zip(self.group).zip(self.old) {
            let occupied = block.occupied();
            if occupied != 0 {
                *old = occupied & self.entries.age_stamps(vectors, index, block, self.ages);
                *self.is_empty = false;
            }
        }
    }
}

impl<L: Layout, E: Entry> Table<L, E> {
    /// On a port: visits one group if the clock calls for it, and says whether another is due.
    #[inline]
    pub fn sweep_slice(&mut self, now: Time, outbox: &mut Outbox) -> bool {
        let groups = self.sweep.due.len();
        let share = (self.sweep.elapsed(now) as f64 / self.limits.sweep_period() as f64).min(1.0);
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "from 0 to `groups`")]
        let reached = (share * groups as f64) as usize;
        for group in (self.sweep.cursor..reached).take(MOST_SKIPPED) {
            self.sweep.cursor += 1;
            if self.sweep.due[group] <= now {
                self.expire_group(group, now, outbox);
                break;
            }
        }
        if self.sweep.cursor == groups {
            (self.sweep.began, self.sweep.cursor) = (Some(now), 0);
            return false;
        }
        self.sweep.cursor < reached
    }

    /// In a capture: sweeps the whole table if a period has passed.
    #[inline]
    pub fn sweep_if_due(&mut self, now: Time, outbox: &mut Outbox) {
        if self.sweep.elapsed(now) >= self.limits.sweep_period() {
            self.sweep_all(now, outbox);
        }
    }

    pub fn sweep_all(&mut self, now: Time, outbox: &mut Outbox) {
        for group in 0..self.sweep.due.len() {
            if self.sweep.due[group] <= now {
                self.expire_group(group, now, outbox);
            }
        }
        self.sweep.began = Some(now);
    }

    /// Ends a group's flows that have timed out. They are all listed first, so that the cache misses on their
    /// keys overlap.
    fn expire_group(&mut self, group: usize, now: Time, outbox: &mut Outbox) {
        let limits = if E::PRECISE { self.limits } else { self.limits.for_sweep_alone() };
        let mut ending = std::mem::take(&mut self.sweep.ending);
        let mut list = |entries: &Entries<L, E>, block, slots| {
            for place in ones(slots).map(|slot| Place { block, slot }) {
                entries.prefetch_all(place);
                ending.push(place);
            }
        };
        let (blocks, mut due) = (group * GROUP..self.buckets.blocks.len().min((group + 1) * GROUP), NEVER);
        if E::PRECISE {
            for block in blocks.clone().filter(|&block| self.sweep.block_due[block] <= now) {
                prefetch(&self.buckets.blocks, block);
                (0..L::SLOTS).for_each(|slot| self.entries.prefetch(Place { block, slot }));
            }
            for block in blocks {
                let block_due = &mut self.sweep.block_due[block];
                if *block_due <= now {
                    *block_due = NEVER;
                    let occupied = self.buckets.blocks[block].occupied();
                    list(
                        &self.entries,
                        block,
                        self.entries.timed_out(block, occupied, limits, now, block_due),
                    );
                }
                due = due.min(*block_due);
            }
        } else {
            let (ages, mut old, mut is_empty) = (Ages::new(now, self.latest, limits), [0; GROUP], true);
            let (entries, first, group) =
                (&mut self.entries, blocks.start, &mut self.buckets.blocks[blocks.clone()]);
            self.simd.run(Ageing { entries, first, group, ages, old: &mut old, is_empty: &mut is_empty });
            blocks.zip(old).for_each(|(block, slots)| list(&self.entries, block, slots));
            // Any flow may be touched by the next sweep.
            due = if is_empty { NEVER } else { now };
        }
        self.sweep.due[group] = due;
        ending.iter().for_each(|&place| self.entries.pool.prefetch(self.entries.get(place).key()));

        for of_block in ending.chunk_by(|one, next| one.block == next.block) {
            for &place in of_block {
                match limits.end(self.entries.span(place, now), now).filter(|_| outbox.has_spare_room()) {
                    Some(end) => self.end(place, end, now, outbox),
                    None => self.sweep.expect(place, now),
                }
            }
            self.buckets.downscale(of_block[0].block, &mut self.entries);
        }
        ending.clear();
        self.sweep.ending = ending;
    }

    /// Ends every flow.
    pub fn end_all(&mut self, now: Time, outbox: &mut Outbox) {
        for block in 0..self.buckets.blocks.len() {
            if self.held() == 0 {
                break;
            }
            for slot in ones(self.buckets.blocks[block].occupied()) {
                if outbox.has_room() {
                    self.end(Place { block, slot }, End::Forced, now, outbox);
                }
            }
        }
    }
}
