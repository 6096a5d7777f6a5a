//! What a slot keeps outside its block: the full key, the times and the rare facts.
//!
//! | kind | for | bytes a slot | a packet of a known flow |
//! | --- | --- | --- | --- |
//! | [`PortEntry`] | ICE counters on a port | 16, and 8 of times apart | does not come here |
//! | [`CaptureEntry`] | ICE counters on a capture | 32 | has its key compared and its time noted |
//! | [`ExactEntry`] | exact counters | 64 | is also counted here |

use std::array::from_fn;
use std::hint::select_unpredictable;
use std::marker::PhantomData;

use bytemuck::Zeroable;
use icefloe_config::Meter;

use super::keys::{KeyPool, StoredKey};
use crate::cpu::{Lanes, Vectors, prefetch};
use crate::list::ones;
use crate::memory::{OutOfMemory, Pages, Region};
use crate::packet::Packet;
use crate::shard::block::{Block, Cell, Layout, Place, TOUCHED};
use crate::shard::buckets::{Carried, CarriedStore};
use crate::shard::timeouts::Limits;
use crate::{Headers, Key, Time};

/// With exact counters, a flow of this many packets is exported early only after smaller ones.
const NO_LONGER_SMALL: u64 = 16;

/// The times of a flow's first and last packet.
pub type Span = (Time, Time);

/// One kind of entry.
pub trait Entry: Copy + Zeroable + Send + 'static {
    /// Whether every packet comes here. If not, it only marks its cell, and the sweep notes the time.
    const PRECISE: bool = true;

    fn key(&self) -> &StoredKey;

    fn key_mut(&mut self) -> &mut StoredKey;

    /// The times of a precise entry.
    fn span(&self) -> Span;

    fn set_span(&mut self, span: Span);

    #[inline(always)]
    fn counts(&self) -> Option<&ExactCounts> {
        None
    }

    /// Notes a packet's time in a precise entry, unless a timeout ends its record first. Says whether it has.
    #[inline(always)]
    fn extend(&mut self, time: Time, limits: Limits) -> bool {
        let (first, last) = self.span();
        let goes_on = !limits.have_passed((first, last), time);
        if goes_on {
            self.set_span((first.min(time), last.max(time)));
        }
        goes_on
    }

    /// Adds a packet to exact counts, and says whether the flow has just ceased to be small.
    #[inline(always)]
    fn count_exactly(&mut self, _packet: &Packet) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Zeroable)]
pub struct PortEntry(StoredKey);

impl Entry for PortEntry {
    const PRECISE: bool = false;

    #[inline(always)]
    fn key(&self) -> &StoredKey {
        &self.0
    }

    #[inline(always)]
    fn key_mut(&mut self) -> &mut StoredKey {
        &mut self.0
    }

    fn span(&self) -> Span {
        unreachable!("a port's times are in `Entries::stamps`")
    }

    fn set_span(&mut self, _span: Span) {
        unreachable!("a port's times are in `Entries::stamps`")
    }
}

#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
pub struct CaptureEntry {
    key: StoredKey,
    first: u64,
    last: u64,
}

impl Entry for CaptureEntry {
    #[inline(always)]
    fn key(&self) -> &StoredKey {
        &self.key
    }

    #[inline(always)]
    fn key_mut(&mut self) -> &mut StoredKey {
        &mut self.key
    }

    #[inline(always)]
    fn span(&self) -> Span {
        (Time(self.first), Time(self.last))
    }

    #[inline(always)]
    fn set_span(&mut self, (first, last): Span) {
        (self.first, self.last) = (first.0, last.0);
    }
}

#[derive(Clone, Copy, Debug, Zeroable)]
pub struct ExactCounts {
    pub packets: u64,
    pub bytes: u64,
    pub tcp_flags: u8,
}

#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C, align(64))]
pub struct ExactEntry {
    timed: CaptureEntry,
    counts: ExactCounts,
}

impl Entry for ExactEntry {
    #[inline(always)]
    fn key(&self) -> &StoredKey {
        self.timed.key()
    }

    #[inline(always)]
    fn key_mut(&mut self) -> &mut StoredKey {
        self.timed.key_mut()
    }

    #[inline(always)]
    fn span(&self) -> Span {
        self.timed.span()
    }

    #[inline(always)]
    fn set_span(&mut self, span: Span) {
        self.timed.set_span(span);
    }

    #[inline(always)]
    fn counts(&self) -> Option<&ExactCounts> {
        Some(&self.counts)
    }

    #[inline(always)]
    fn count_exactly(&mut self, packet: &Packet) -> bool {
        self.counts.packets += 1;
        self.counts.bytes = self.counts.bytes.saturating_add(packet.bytes.into());
        self.counts.tcp_flags |= packet.tcp_flags;
        self.counts.packets == NO_LONGER_SMALL
    }
}

/// A time in milliseconds that wrap.
#[expect(clippy::cast_possible_truncation, reason = "stamps are read against the present")]
#[inline(always)]
fn stamp(time: Time) -> u32 {
    time.millis() as u32
}

/// The entries of all slots.
pub struct Entries<L, E> {
    pub slots: Region<E>,
    pub pool: KeyPool,
    /// Unless entries are precise, for each block its slots' first times and then their last. They lie apart
    /// from the keys, so that the sweep reads only the keys of the flows that it ends.
    stamps: Region<u32>,
    /// Only for a meter that reports them.
    headers: Option<Region<Headers>>,
    layout: PhantomData<L>,
}

impl<L: Layout, E: Entry> Entries<L, E> {
    const STAMPS_A_SLOT: usize = if E::PRECISE { 0 } else { 2 };

    /// The bytes of one slot's entry, but for what a wide key takes from the pool.
    pub fn bytes_a_slot(meter: &Meter) -> u64 {
        let headers = if meter.header_fields.is_empty() { 0 } else { size_of::<Headers>() };
        (size_of::<E>() + Self::STAMPS_A_SLOT * size_of::<u32>() + headers) as u64
    }

    pub fn new(meter: &Meter, slots: usize, pages: Pages) -> Result<Self, OutOfMemory> {
        Ok(Self {
            slots: Region::new(slots, pages)?,
            pool: KeyPool::new(slots, meter.with_tunnel)?,
            stamps: Region::new((slots * Self::STAMPS_A_SLOT).max(1), pages)?,
            headers: (!meter.header_fields.is_empty()).then(|| Region::new(slots, pages)).transpose()?,
            layout: PhantomData,
        })
    }

    #[inline(always)]
    pub fn get(&self, place: Place) -> &E {
        &self.slots[place.number::<L>()]
    }

    #[inline(always)]
    pub fn get_mut(&mut self, place: Place) -> &mut E {
        &mut self.slots[place.number::<L>()]
    }

    /// Where a slot's two stamps are.
    #[inline(always)]
    fn stamps_of(place: Place) -> [usize; 2] {
        let first = 2 * place.block * L::SLOTS + place.slot;
        [first, first + L::SLOTS]
    }

    #[inline(always)]
    pub fn prefetch(&self, place: Place) {
        prefetch(&self.slots, place.number::<L>());
    }

    /// Asks for every line that beginning or ending a flow in this slot needs, but the pool's.
    #[inline(always)]
    pub fn prefetch_all(&self, place: Place) {
        self.prefetch(place);
        if !E::PRECISE {
            Self::stamps_of(place).into_iter().for_each(|at| prefetch(&self.stamps, at));
        }
        if let Some(headers) = &self.headers {
            prefetch(headers, place.number::<L>());
        }
    }

    /// Writes the entry of a new flow.
    #[inline(always)]
    pub fn insert(&mut self, place: Place, key: &Key, is_displaced: bool, now: Time, headers: Headers) {
        let mut entry = E::zeroed();
        *entry.key_mut() = self.pool.store(key, is_displaced);
        if E::PRECISE {
            entry.set_span((now, now));
        } else {
            Self::stamps_of(place).into_iter().for_each(|at| self.stamps[at] = stamp(now));
        }
        *self.get_mut(place) = entry;
        if let Some(kept) = &mut self.headers {
            kept[place.number::<L>()] = headers;
        }
    }

    /// Copies a flow's entry to a slot of its home block.
    pub fn move_home(&mut self, from: Place, to: Place) {
        *self.get_mut(to) = *self.get(from);
        self.get_mut(to).key_mut().set_at_home();
        if !E::PRECISE {
            for (from, to) in Self::stamps_of(from).into_iter().zip(Self::stamps_of(to)) {
                self.stamps[to] = self.stamps[from];
            }
        }
        if let Some(headers) = &mut self.headers {
            headers[to.number::<L>()] = headers[from.number::<L>()];
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, place: Place) {
        self.pool.release(self.slots[place.number::<L>()].key());
    }

    #[inline(always)]
    pub fn key(&self, place: Place) -> Key {
        self.pool.load(self.get(place).key())
    }

    #[inline(always)]
    pub fn has_key(&self, place: Place, key: &Key) -> bool {
        self.pool.is_same(self.get(place).key(), key)
    }

    #[inline(always)]
    pub fn headers(&self, place: Place) -> Headers {
        self.headers.as_ref().map_or_else(Headers::default, |headers| headers[place.number::<L>()])
    }

    /// The first and last time noted.
    #[inline(always)]
    pub fn span(&self, place: Place, now: Time) -> Span {
        if E::PRECISE {
            return self.get(place).span();
        }
        let time = |at: usize| {
            Time(now.millis().saturating_sub(stamp(now).wrapping_sub(self.stamps[at]).into()) * 1_000_000)
        };
        let [first, last] = Self::stamps_of(place);
        (time(first), time(last))
    }

    /// The sweep's visit to a block of [`PortEntry`]s. Each touched flow gets `latest` as its last time, and
    /// is untouched again. Returns a bit for each slot whose flow, if it has one, may have timed out.
    #[inline(always)]
    pub fn age_stamps(&mut self, v: impl Vectors, index: usize, block: &mut Block<L>, ages: Ages) -> u32 {
        let (firsts, lasts) = self.stamps[2 * index * L::SLOTS..][..2 * L::SLOTS].split_at_mut(L::SLOTS);
        let mut is_young = 0;
        for start in (0..L::SLOTS).step_by(8) {
            let slots = start..L::SLOTS.min(start + 8);
            let slot = |lane: usize| (start + lane).min(L::SLOTS - 1);
            let (first, last) = (from_fn(|lane| firsts[slot(lane)]), from_fn(|lane| lasts[slot(lane)]));
            let cells = v.lanes(from_fn(|lane| block.cell(slot(lane)).word));
            let last = (cells & v.all(TOUCHED)).equals(v.all(0)).select(v.lanes(last), v.all(ages.latest));
            lasts[slots.clone()].copy_from_slice(&last.words()[..slots.len()]);
            let untouched = (cells & v.all(!TOUCHED)).words();
            slots.for_each(|slot| block.set_cell(slot, Cell::new(untouched[slot - start])));
            let (idle, active) = (v.all(ages.now) - last, v.all(ages.now) - v.lanes(first));
            is_young |= (v.all(ages.idle).exceeds(idle) & v.all(ages.active).exceeds(active)).bits() << start;
        }
        !is_young
    }

    /// The same for these `slots` of precise entries. It also lowers `due` to the others' earliest deadline.
    #[inline(always)]
    pub fn timed_out(&self, block: usize, slots: u32, limits: Limits, now: Time, due: &mut Time) -> u32 {
        ones(slots).fold(0, |timed_out, slot| {
            let deadline = limits.deadline(self.get(Place { block, slot }).span());
            *due = select_unpredictable(deadline <= now, *due, deadline.min(*due));
            timed_out | u32::from(deadline <= now) << slot
        })
    }
}

impl<L: Layout, E: Entry> CarriedStore for Entries<L, E> {
    fn carried_mut(&mut self, place: Place) -> &mut Carried {
        &mut self.get_mut(place).key_mut().carried
    }
}

/// What one slice of the sweep compares stamps with, in their own milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Ages {
    now: u32,
    latest: u32,
    idle: u32,
    active: u32,
}

impl Ages {
    /// `latest` is when the last burst came.
    pub fn new(now: Time, latest: Time, limits: Limits) -> Self {
        let millis = |timeout: u64| i32::try_from(Time(timeout).millis()).unwrap_or(i32::MAX).cast_unsigned();
        Self {
            now: stamp(now),
            latest: stamp(latest),
            idle: millis(limits.idle),
            active: millis(limits.active),
        }
    }
}
