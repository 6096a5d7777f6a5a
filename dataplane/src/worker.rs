//! The one loop that every packet goes through.

use std::sync::Arc;

use icefloe_config::{Dataplane, MAX_BURST, Meter};

use crate::Time;
use crate::cpu::Simd;
use crate::epoch::Epoch;
use crate::interval;
use crate::memory::{OutOfMemory, Pages};
use crate::packet::{Packets, Parser};
use crate::query::Search;
use crate::rings::{self, Command, Outbox, Rings};
use crate::shard::{self, Arrivals, Shard};
use crate::source::{Burst, Source};
use crate::tally::{ShardTally, WorkerTally};

/// Nanoseconds between copies of the counters.
const PUBLISH_EVERY: u64 = 5_000_000;

/// What a worker is built from.
#[derive(Clone, Copy, Debug)]
pub struct Setup<'a> {
    /// The burst size and the tunnels to open.
    pub dataplane: &'a Dataplane,
    /// Each meter, with its first epoch.
    pub meters: &'a [(Meter, Arc<Epoch>)],
    /// How many workers share each meter's capacity.
    pub shards: usize,
    /// The index of the worker's port.
    pub port: u16,
    /// The secret that the hash key and the counters' random bits come from.
    pub seed: u64,
    /// How tables get their memory.
    pub pages: Pages,
    /// The instructions to use.
    pub simd: Simd,
    /// [`Source::TIMED`] of the source that the worker will poll.
    pub timed: bool,
}

/// What one [`Worker::poll`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Poll {
    /// There were frames, or background work is due: poll again at once.
    Busy,
    /// Nothing to do just now.
    Idle,
    /// The source has ended.
    Ended,
}

/// The only writer of one shard of each meter.
///
/// After [`new`](Self::new) it neither allocates, locks, logs nor makes a system call, and it waits
/// only if its source [can](Source::can_wait). It reads no clock either: the caller says what time it is.
pub struct Worker {
    parser: Parser,
    burst: usize,
    /// The port to put into keys, if any meter wants it there.
    keyed_port: Option<u16>,
    packets: Box<Packets>,
    shards: Vec<(Box<dyn Shard>, Outbox)>,
    rings: Arc<Rings>,
    report: interval::Current,
    search: Option<Search>,
    tally: WorkerTally,
    /// The time that flows age by: the caller's, or that of a capture's latest frame.
    flow_time: Time,
    /// When the last poll began, if it brought frames.
    busy_since: Option<Time>,
}

impl Worker {
    /// Builds the shards. Call it on the worker's own core, so that they are on its NUMA node.
    pub fn new(setup: &Setup<'_>, rings: Arc<Rings>) -> Result<Self, OutOfMemory> {
        let Setup { seed, pages, simd, timed, .. } = *setup;
        let (options, mut shards) =
            (shard::Options { shards: setup.shards, seed, pages, simd, timed }, Vec::new());
        for (index, (meter, epoch)) in setup.meters.iter().enumerate() {
            shards.push((shard::build(meter, epoch, options)?, Outbox::new(Arc::clone(&rings), index)));
        }
        let mut parser = Parser::from_config(setup.dataplane);
        parser.restrict_to(simd);
        parser.keep_fields_of(setup.meters.iter().map(|(meter, _)| meter));
        Ok(Self {
            parser,
            burst: setup.dataplane.burst.clamp(1, MAX_BURST),
            keyed_port: setup.meters.iter().any(|(meter, _)| meter.with_port).then_some(setup.port),
            packets: Packets::new(),
            shards,
            rings,
            report: interval::Current::default(),
            search: None,
            tally: WorkerTally::default(),
            flow_time: Time(0),
            busy_since: None,
        })
    }

    /// Meters one burst, then does one bounded slice of background work.
    pub fn poll<S: Source>(&mut self, source: &mut S, now: Time) -> Poll {
        if let Some(since) = self.busy_since.take() {
            self.tally.busy += now.0.saturating_sub(since.0);
        }
        let (may_block, received) = (source.can_wait(), self.tally.received);
        if !self.receive(source, now) {
            return Poll::Ended;
        }
        let is_silent = self.tally.received == received;
        self.busy_since = (!is_silent).then_some(now);
        self.flow_time = if S::TIMED { self.packets.last_frame_time() } else { now };

        self.tally.metered_bytes += self.packets.total_bytes();
        self.report.count(&self.rings.reports, &self.packets, now);
        let arrivals = Arrivals { packets: &self.packets, timed: S::TIMED, now: self.flow_time };
        for (shard, outbox) in &mut self.shards {
            outbox.may_block = may_block;
            if !self.packets.is_empty() {
                shard.count(arrivals, outbox);
            } else if S::TIMED && is_silent {
                // A pipe may stay silent for long, and its clock stands still meanwhile.
                shard.expire_all(self.flow_time, outbox);
                outbox.flush();
            }
        }
        if self.housekeeping(now) || !is_silent { Poll::Busy } else { Poll::Idle }
    }

    /// Receives and parses one burst, and says whether the source goes on.
    #[inline(always)]
    fn receive<S: Source>(&mut self, source: &mut S, now: Time) -> bool {
        self.packets.clear();
        let mut left = self.burst;
        while left > 0 {
            let wanted = left.min(S::RX_CHUNK);
            let Some(chunk) = source.receive(wanted) else {
                if left == self.burst {
                    return false;
                }
                break;
            };
            left = if chunk.frames().len() < wanted { 0 } else { left - wanted };
            let (parser, packets, tally) = (&mut self.parser, &mut *self.packets, &mut self.tally);
            match (parser.inspects(tally.received), S::TIMED) {
                (false, false) => parser.parse_all::<false>(&chunk, packets, tally),
                (false, true) => parser.parse_all::<true>(&chunk, packets, tally),
                (true, false) => parser.inspect_all::<false>(&chunk, now, packets, tally),
                (true, true) => parser.inspect_all::<true>(&chunk, now, packets, tally),
            }
        }
        if let Some(port) = self.keyed_port.filter(|_| !S::TIMED) {
            (0..self.packets.len()).for_each(|index| self.packets.set_port(index, port));
        }
        true
    }

    /// Commands, epochs, expiry and queries. Says whether more of them is due.
    fn housekeeping(&mut self, now: Time) -> bool {
        if let Some((meter, command)) = rings::next(&self.rings.commands) {
            let (shard, _) = &mut self.shards[meter];
            match command {
                Command::Epoch(epoch) => shard.epochs().begin(epoch),
                Command::Timeouts(timeouts) => shard.set_timeouts(timeouts),
                Command::ClockOffset(offset) => shard.set_clock_offset(offset),
            }
        }
        let mut more = self.answer();
        for (meter, (shard, outbox)) in self.shards.iter_mut().enumerate() {
            more |= shard.housekeeping(self.flow_time, outbox);
            outbox.ship_if_due(now);
            shard.epochs().report(|event| self.rings.events.push((meter, event)).is_ok());
        }
        if now.0.saturating_sub(self.tally.at.0) >= PUBLISH_EVERY {
            self.publish(now);
        }
        more
    }

    /// Answers a point query and takes a top query one slice further. Says whether that goes on.
    fn answer(&mut self) -> bool {
        if let Some(mut lookup) = rings::next(&self.rings.lookups.questions) {
            let shard = self.shards.get(lookup.meter);
            lookup.found = shard.and_then(|(shard, _)| shard.lookup(&lookup.key, self.flow_time));
            self.rings.lookups.answers.force_push(lookup);
        }
        if self.search.is_none() {
            self.search = rings::next(&self.rings.searches.questions);
        }
        let (shards, now) = (&self.shards, self.flow_time);
        let finished =
            |search: &mut Search| shards.get(search.meter).is_none_or(|(shard, _)| shard.search(search, now));
        if let Some(search) = self.search.take_if(finished) {
            self.search = self.rings.searches.answers.push(search).err();
        }
        self.search.is_some()
    }

    /// Hands over every open flow, waiting for the ring where it must.
    pub fn flush(&mut self, now: Time) {
        self.report.give_back(&self.rings.reports, now);
        for (shard, outbox) in &mut self.shards {
            outbox.may_block = true;
            shard.flush(self.flow_time, outbox);
            outbox.flush();
        }
        self.publish(now);
    }

    fn publish(&mut self, now: Time) {
        self.tally.at = now;
        for (meter, ring) in self.rings.shard_tallies.iter().enumerate() {
            ring.force_push(self.shard_tally(meter));
        }
        self.rings.tally.force_push(self.tally);
    }

    /// What the worker has received so far.
    pub fn tally(&self) -> WorkerTally {
        self.tally
    }

    /// What its shard of one meter has done so far.
    pub fn shard_tally(&self, meter: usize) -> ShardTally {
        let (shard, outbox) = &self.shards[meter];
        ShardTally { records: outbox.records, recorded_packets: outbox.packets, ..shard.tally() }
    }
}
