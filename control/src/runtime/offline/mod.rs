//! The same meter on frames that carry their own time, without EAL.

pub mod compare;
mod joiner;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use icefloe_config::{Config, Meter};
use icefloe_dataplane::Record;
use icefloe_dataplane::rings::{Rings, Sizes};
use icefloe_dataplane::source::Source;
use icefloe_dataplane::worker::Poll;

use self::joiner::Joiner;
use crate::output::stats::Stats;
use crate::runtime::{Options, Placement, SharedState, TrafficWatch};

/// The wait for records grows while none come: without timeouts that is nearly all the time, and to wake up
/// at the shortest pause costs a sixth as much as the metering.
const SHORTEST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(2);

/// Meters `source` until it ends or `stop` is set, and gives each meter's records to `sink`, on a
/// thread of its own. A meter without timeouts gives one record for each flow, however many there are.
///
/// When no more records are ready for now, `sink` gets an empty slice, which is its time to flush.
pub fn meter<S: Source>(
    config: &Config,
    source: &mut S,
    stop: &AtomicBool,
    sink: impl FnMut(usize, &[Record]) -> io::Result<()> + Send,
) -> anyhow::Result<Stats> {
    // The worker waits for room, so a short ring loses nothing, and it stays in the cache.
    let options =
        Options { timed: S::TIMED, rings: Sizes { batches: 32, ..Sizes::default() }, ..Options::default() };
    let state = SharedState::new(config, &[Placement::default()], options)?;
    let (mut worker, mut coordinator, rings) = (state.worker(0)?, state.coordinator(), state.rings(0));
    let flushed = AtomicBool::new(false);
    let mut traffic = TrafficWatch::default();
    state.start();
    let flows = std::thread::scope(|scope| {
        let collector = std::thread::Builder::new().spawn_scoped(scope, || {
            let _last = OnExit(|| rings.abandon());
            collect(rings, &config.meters, &flushed, sink)
        })?;
        let last = OnExit(|| flushed.store(true, Ordering::Release));
        while !stop.load(Ordering::Relaxed) && !collector.is_finished() {
            match worker.poll(source, state.now()) {
                Poll::Busy => {}
                // A pipe may never end.
                Poll::Idle => traffic.check(&worker.tally().sample),
                Poll::Ended => break,
            }
            // Epochs follow the packets and not a thread's timing, so that a seed fixes the result.
            if !rings.events.is_empty() {
                state.coordinate(&mut coordinator);
            }
        }
        state.stop();
        worker.flush(state.now());
        drop(last);
        collector.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    traffic.finish(&worker.tally().sample);
    state.coordinate(&mut coordinator);
    let mut stats = state.totals();
    stats.meters.iter_mut().zip(&flows).for_each(|(meter, &flows)| meter.flows = flows);
    stats.flows = flows.iter().sum();
    Ok(stats)
}

/// Whether a meter's records end before its input does.
pub(crate) fn has_timeouts(meter: &Meter) -> bool {
    [meter.timeouts.idle, meter.timeouts.active].into_iter().flatten().any(|timeout| timeout != Duration::MAX)
}

/// Tells the other thread that this one is done, even if it panics.
struct OnExit<F: Fn()>(F);

impl<F: Fn()> Drop for OnExit<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Passes records on until the worker has flushed, and returns how many each meter gave.
fn collect(
    rings: &Rings,
    meters: &[Meter],
    flushed: &AtomicBool,
    mut sink: impl FnMut(usize, &[Record]) -> io::Result<()>,
) -> io::Result<Vec<u64>> {
    let mut joiners: Vec<Joiner> = meters.iter().map(Joiner::new).collect();
    let (mut counts, mut whole) = (vec![0; meters.len()], Vec::new());
    let mut pass = |meter: usize, records: &[Record]| {
        counts[meter] += records.len() as u64;
        sink(meter, records)
    };
    let (mut has_passed_some, mut pause) = (false, SHORTEST_PAUSE);
    loop {
        let (was_flushed, mut result) = (flushed.load(Ordering::Acquire), Ok(()));
        let took = rings.take_batch(|meter, records| {
            whole.clear();
            result = joiners[meter].join(records, &mut whole).and_then(|()| pass(meter, &whole));
        });
        result?;
        match (took, was_flushed) {
            (true, _) => (has_passed_some, pause) = (true, SHORTEST_PAUSE),
            (false, true) => break,
            (false, false) if std::mem::take(&mut has_passed_some) => pass(0, &[])?,
            (false, false) => {
                std::thread::sleep(pause);
                pause = LONGEST_PAUSE.min(pause + pause / 4);
            }
        }
    }
    for (meter, joiner) in joiners.into_iter().enumerate() {
        let mut rest = joiner.into_rest().peekable();
        while rest.peek().is_some() {
            whole.clear();
            whole.extend(rest.by_ref().take(Sizes::default().batch));
            pass(meter, &whole)?;
        }
    }
    Ok(counts)
}
