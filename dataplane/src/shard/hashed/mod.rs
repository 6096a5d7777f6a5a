//! A shard for sparse keys: a hash table whose buckets are ICE buckets.
//!
//! [`burst`] is the packet path. [`table`] finds, begins and ends single flows, and [`sweep`] ages them.
//! What a flow keeps outside its block is in [`entries`] and [`keys`].

mod burst;
mod entries;
mod hash;
mod keys;
mod sweep;
mod table;

use std::sync::Arc;

use icefloe_config::{Meter, Timeouts};

use self::burst::{Pipeline, Stages};
pub use self::entries::{CaptureEntry, ExactEntry, PortEntry};
use self::entries::{Entries, Entry};
use self::hash::Hasher;
use self::keys::KeyPool;
use self::sweep::Sweep;
use self::table::Table;
use super::block::{Block, Layout, Place};
use super::buckets::{Buckets, Epochs};
use super::timeouts::Limits;
use super::{Arrivals, Footprint, Options, Shard};
use crate::epoch::Epoch;
use crate::fold::Folder;
use crate::memory::OutOfMemory;
use crate::query::Search;
use crate::rings::Outbox;
use crate::tally::ShardTally;
use crate::{Key, Record, Time};

/// The share of slots in use at `capacity`, in percent. Higher saves memory, and sends more packets
/// to a second line.
const LOAD: u64 = 82;

/// More than the longest stride, so that a probe sequence never stays in one block.
const FEWEST_BLOCKS: u64 = 40;

pub struct Hashed<L, E> {
    table: Table<L, E>,
    stages: Box<Stages<L>>,
    timed: bool,
}

impl<L: Layout, E: Entry> Hashed<L, E> {
    /// The flows and the blocks of one shard.
    fn size(meter: &Meter, shards: usize) -> (u64, usize) {
        let flows = meter.capacity.div_ceil(shards.max(1) as u64);
        let blocks = (flows * 100).div_ceil(LOAD * L::SLOTS as u64).max(FEWEST_BLOCKS);
        (flows, usize::try_from(blocks).unwrap_or(usize::MAX))
    }

    pub fn footprint(meter: &Meter, shards: usize) -> Footprint {
        let (flows, blocks) = Self::size(meter, shards);
        let slots = (blocks * L::SLOTS) as u64;
        Footprint {
            flows,
            blocks: (blocks * size_of::<Block<L>>()) as u64,
            rest: slots * Entries::<L, E>::bytes_a_slot(meter)
                + Buckets::<L>::heavy_bytes(meter, shards, blocks)
                + Sweep::bytes::<E>(blocks),
            wide: slots * KeyPool::bytes_a_key(meter.with_tunnel),
        }
    }

    pub fn new(meter: &Meter, epoch: &Arc<Epoch>, options: Options) -> Result<Self, OutOfMemory> {
        let (flows, blocks) = Self::size(meter, options.shards);
        let table = Table {
            buckets: Buckets::new(meter, blocks, epoch, options)?,
            entries: Entries::new(meter, blocks * L::SLOTS, options.pages)?,
            hasher: Hasher::new(meter, options.seed),
            simd: options.simd,
            has_wide_ipv4_keys: meter.with_vlan || meter.with_port,
            limits: Limits::new(meter.timeouts, options.timed),
            sweep: Sweep::new::<L, E>(blocks),
            // RSS never splits flows quite evenly, so a shard may get more than its share.
            crowded: (blocks * L::SLOTS) as u64 * (LOAD + 6) / 100,
            latest: Time(0),
            other: None,
            folder: Folder::new(meter, flows, options.seed),
            tally: ShardTally::default(),
        };
        Ok(Self { table, stages: Box::new(Stages::EMPTY), timed: options.timed })
    }
}

impl<L: Layout, E: Entry> Shard for Hashed<L, E> {
    fn count(&mut self, arrivals: Arrivals<'_>, outbox: &mut Outbox) {
        self.table.latest = arrivals.now;
        self.table.simd.run(Pipeline { table: &mut self.table, stages: &mut self.stages, arrivals, outbox });
    }

    fn housekeeping(&mut self, now: Time, outbox: &mut Outbox) -> bool {
        let table = &mut self.table;
        if let Some(other) = table.other.take_if(|_| outbox.has_spare_room()) {
            outbox.push(other);
        }
        table.folder.housekeeping(now, table.limits.active, outbox);
        if self.timed && !table.limits.are_off() {
            table.sweep_if_due(now, outbox);
        }
        table.buckets.convert() | (!self.timed && table.sweep_slice(now, outbox))
    }

    fn expire_all(&mut self, now: Time, outbox: &mut Outbox) {
        if !self.table.limits.are_off() {
            self.table.sweep_all(now, outbox);
        }
    }

    fn flush(&mut self, now: Time, outbox: &mut Outbox) {
        if self.timed {
            self.expire_all(now, outbox);
        }
        self.table.end_all(now, outbox);
        self.table.folder.flush(now, outbox);
        if let Some(other) = self.table.other.take_if(|_| outbox.has_room()) {
            outbox.push(other);
        }
    }

    fn lookup(&self, key: &Key, now: Time) -> Option<Record> {
        let (table, key) = (&self.table, self.table.hasher.reduce(key));
        table.find(&key, table.home(&key), 0).map(|place| table.record(place, now))
    }

    fn search(&self, search: &mut Search, now: Time) -> bool {
        /// The work in one slice: looking at a block counts 1, and making a record 2.
        const SLICE: u32 = 64;
        let (buckets, mut work) = (&self.table.buckets, 0);
        while work < SLICE && search.cursor < buckets.blocks.len() {
            let block = search.cursor;
            for slot in buckets.may_reach(block, search.top.by.count(), search.floor()) {
                if buckets.blocks[block].tag(slot) != 0 {
                    search.offer(self.table.record(Place { block, slot }, now));
                    work += 2;
                }
            }
            work += 1;
            search.cursor += 1;
        }
        search.cursor == buckets.blocks.len()
    }

    fn set_timeouts(&mut self, timeouts: Timeouts) {
        self.table.limits = Limits::new(timeouts, self.timed);
        self.table.sweep.expect_all();
    }

    fn epochs(&mut self) -> &mut Epochs {
        &mut self.table.buckets.epochs
    }

    fn tally(&self) -> ShardTally {
        self.table.buckets.complete(ShardTally { folded: self.table.folder.packets, ..self.table.tally })
    }
}
