//! The control thread: it runs epochs, moves records to the exports and watches the workers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use icefloe_config::Config;
use icefloe_dataplane::epoch::Count;
use icefloe_dataplane::rings::Command;

use super::epochs::Coordinator;
use super::intervals::Intervals;
use super::pressure::Pressure;
use super::state::{Phase, SharedState, WorkerHandle, locked};
use super::watch::{Watch, warn_of_skips};
use crate::output::alerts;
use crate::output::export::{self, Exports};
use crate::output::stats::Stats;

const SECOND: Duration = Duration::from_secs(1);

/// How long the control thread sleeps when no records wait.
const REST: Duration = Duration::from_micros(500);

/// How long records from a live port are left in the tables for an export that is behind. That
/// rides out a mass expiry, and an export that is always too slow cannot delay the others for long.
const HOLD_BACK: Duration = Duration::from_secs(10);

/// A worker or its device has failed, and the meter must stop.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("worker {worker} on core {core} failed: {reason}")]
pub struct Fault {
    /// The index of the worker.
    pub worker: usize,
    /// Its core.
    pub core: usize,
    /// What happened, and what to do.
    pub reason: String,
}

/// The control thread's state. Nothing in it runs by itself: call [`step`](Self::step) in a loop.
pub struct Controller {
    state: Arc<SharedState>,
    config: Config,
    coordinator: Coordinator,
    exports: Exports,
    intervals: Intervals,
    pressure: Pressure,
    /// Whether every source can wait, so that no record need ever be given up for a slow export.
    may_block: bool,
    backed_up_since: Option<Instant>,
    /// The workers, with a meter and a command each, whose full rings have yet to take them.
    pending: VecDeque<(usize, (usize, Command))>,
    /// The wall clock's offset as the workers know it.
    clock_offset: i64,
    batches: Vec<u64>,
    watch: Watch,
    checked: Instant,
    /// The workers' threads, if it is to wait for their end.
    pub(super) threads: Vec<JoinHandle<()>>,
}

impl Controller {
    /// Starts the exports of `config`, which must be the shared state's. `may_block` says that every source is a file.
    pub fn new(state: &Arc<SharedState>, config: &Config, may_block: bool) -> Result<Self, export::Error> {
        config.alerts.iter().try_for_each(alerts::check)?;
        let exports = Exports::for_config(config)?;
        state.exports.get_or_init(|| exports.monitor());
        Ok(Self {
            state: Arc::clone(state),
            config: config.clone(),
            coordinator: state.coordinator(),
            exports,
            intervals: Intervals::new(state, config),
            pressure: Pressure::default(),
            may_block,
            backed_up_since: None,
            pending: VecDeque::new(),
            clock_offset: 0,
            batches: vec![0; state.handles.len()],
            watch: Watch::default(),
            checked: Instant::now(),
            threads: Vec::new(),
        })
    }

    /// Waits until every worker has built its tables, then lets them poll.
    pub fn start(&mut self) -> Result<(), Fault> {
        self.state.wait_for_tables();
        self.fault()?;
        self.state.start();
        self.checked = Instant::now();
        Ok(())
    }

    /// Does what is due, and rests a moment if no records were waiting.
    pub fn step(&mut self) -> Result<(), Fault> {
        self.state.coordinate(&mut self.coordinator);
        self.follow_clock();
        while let Some((worker, command)) = self.pending.pop_front() {
            if let Err(command) = self.state.rings(worker).commands.push(command) {
                self.pending.push_front((worker, command));
                break;
            }
        }
        if self.checked.elapsed() >= SECOND {
            self.checked = Instant::now();
            self.watch.check(&self.state, &self.batches);
            if !self.state.is_stopping() {
                self.watch.report(&self.state);
                self.note_drops();
            }
        }
        self.intervals.step(self.state.now());
        if !self.move_records() {
            std::thread::sleep(REST);
        }
        self.fault()
    }

    /// Queues a command for every shard of a meter.
    fn broadcast(&mut self, meter: usize, command: impl Fn() -> Command) {
        self.pending.extend((0..self.state.handles.len()).map(|worker| (worker, (meter, command()))));
    }

    /// Tells the meters with aligned intervals when the wall clock has moved against the workers'.
    fn follow_clock(&mut self) {
        let offset = self.state.clock.offset();
        if std::mem::replace(&mut self.clock_offset, offset) != offset {
            for meter in 0..self.config.meters.len() {
                if self.config.meters[meter].align_intervals {
                    self.broadcast(meter, || Command::ClockOffset(offset));
                }
            }
        }
    }

    /// Tells the exports what the devices have dropped.
    fn note_drops(&mut self) {
        let stats = self.state.totals();
        self.exports.set_dropped(stats.dropped, stats.received_bytes / stats.received.max(1));
    }

    /// Moves a few batches from each worker to the exports, and says whether there were any.
    fn move_records(&mut self) -> bool {
        let state = Arc::clone(&self.state);
        let (mut moved, mut overflowed) = (false, false);
        for (index, handle) in state.handles.iter().enumerate() {
            let port = u16::try_from(handle.placement.port).unwrap_or(u16::MAX);
            for _ in 0..16 {
                let has_room = self.exports.has_room();
                let took = !self.holds_back(handle, has_room)
                    && handle.rings.take_batch(|meter, records| {
                        state.clock.date(records);
                        self.watch.overload.note(meter, records);
                        self.exports.offer(meter, port, records);
                    });
                if !took {
                    break;
                }
                self.batches[index] += 1;
                (moved, overflowed) = (true, overflowed || !has_room);
            }
        }
        self.pressure.step(&state, &self.exports, overflowed, state.now());
        moved
    }

    /// Whether to leave this worker's records where they are, for an export that is behind.
    fn holds_back(&mut self, handle: &WorkerHandle, has_room: bool) -> bool {
        if has_room {
            // A slow export has room again after every batch, so only empty rings show that it has caught up.
            let handles = &self.state.handles;
            self.backed_up_since.take_if(|_| handles.iter().all(|handle| handle.rings.backlog().0 == 0));
            return false;
        }
        // Expiry stops at half the ring. Past that, the table is full and needs the rest.
        let (waiting, room) = handle.rings.backlog();
        let can_wait = self.backed_up_since.get_or_insert_with(Instant::now).elapsed() < HOLD_BACK
            && 8 * waiting < 5 * room;
        can_wait || self.may_block || self.state.is_stopping()
    }

    fn fault(&self) -> Result<(), Fault> {
        for (worker, handle) in self.state.handles.iter().enumerate() {
            if let Phase::Failed(reason) = handle.phase() {
                return Err(Fault { worker, core: handle.placement.core, reason });
            }
        }
        self.state.lost_port.get().cloned().map_or(Ok(()), Err)
    }

    /// Applies the timeouts, exports, alerts and networks of `new`, and returns the keys that need a
    /// restart. After an error nothing has changed.
    pub fn reload(&mut self, new: &Config) -> Result<Vec<String>, export::Error> {
        new.alerts.iter().try_for_each(alerts::check)?;
        // Meters are known by name, since adding one needs a restart and may have moved the others.
        let running =
            |index: usize| self.config.meters.iter().position(|meter| meter.name == new.meters[index].name);
        let known: Vec<usize> = (0..new.meters.len()).filter_map(running).collect();
        let mut exports = new.exports.clone();
        for export in &mut exports {
            // A meter that the file has renamed or dropped runs on, and must not lose its exports.
            let takes_all = export.meters.len() == new.meters.len();
            let took = |meter: &usize| {
                self.config.exports.iter().any(|old| old.name == export.name && old.meters.contains(meter))
            };
            let is_new = self.config.exports.iter().all(|old| old.name != export.name);
            let unknown = (0..self.config.meters.len()).filter(|meter| !known.contains(meter));
            let kept = unknown.filter(|meter| took(meter) || (is_new && takes_all));
            let mut meters: Vec<_> =
                export.meters.iter().filter_map(|&index| running(index)).chain(kept).collect();
            meters.sort_unstable();
            export.meters = meters;
        }
        self.exports.reload(&exports, &new.asn)?;
        let kept = new.meters.iter().enumerate().filter_map(|(index, meter)| Some((running(index)?, meter)));
        for (index, meter) in kept.collect::<Vec<_>>() {
            self.broadcast(index, || Command::Timeouts(meter.timeouts));
            locked(&self.state.gaps)[index].set_timeouts(meter.timeouts);
        }
        self.intervals.reload(new);
        self.config.exports = exports;
        Ok(self.config.needs_restart(new))
    }

    /// Has the meter's next epoch begin, whether or not a bucket needs it.
    pub fn demand_epoch(&mut self, meter: usize) {
        self.coordinator.demand(meter, &[Count::Packets]);
    }

    /// Stops the workers, exports every flow that they flush, and closes the exports. Gives the
    /// final counters, and the fault if a worker failed at any time.
    pub fn finish(mut self) -> (Stats, Result<(), Fault>) {
        self.state.stop();
        let owes = |handle: &WorkerHandle| {
            matches!(handle.phase(), Phase::Starting | Phase::Polling) || handle.rings.backlog().0 > 0
        };
        while self.state.handles.iter().any(owes) {
            // A fault is reported below. The other workers' flows come first.
            let _ = self.step();
        }
        let fault = self.fault();
        self.state.handles.iter().for_each(|handle| handle.rings.abandon());
        self.note_drops();
        self.intervals.finish();
        self.exports.finish();
        // A port closes with its last queue. If the process ended first, a NIC would stay promiscuous, or keep its
        // XDP program. A worker that has failed may hang, and is left.
        if !self.state.handles.iter().any(|handle| matches!(handle.phase(), Phase::Failed(_))) {
            self.threads.drain(..).for_each(|thread| _ = thread.join());
        }
        let stats = self.state.totals();
        self.watch.traffic.finish(&self.state.sample());
        if !self.watch.has_warned_of_skips() {
            warn_of_skips(&stats);
        }
        (stats, fault)
    }
}
