//! icefloe's own engine: a pinned thread for each core, polling DPDK's queues.

use std::sync::{Arc, mpsc};

use anyhow::Context;
use icefloe_config::Config;
use icefloe_dataplane::port::Queue;
use icefloe_dataplane::source::Source;
use icefloe_dpdk::Eal;

use crate::machine::ports::{self, Ports, Prepared};
use crate::output::exit::usage;
use crate::output::stats::PortStats;
use crate::runtime::{self, Controller, Devices, Options, SharedState};

impl Devices for Ports {
    fn stats(&self) -> Vec<PortStats> {
        self.stats()
    }

    fn watch_links(&self) {
        self.watch_links();
    }

    fn run_timers(&self) {
        self.eal().run_timers();
    }
}

/// Opens the ports and starts the workers, which wait for [`Controller::start`].
pub fn launch(config: &Config) -> anyhow::Result<(Arc<SharedState>, Controller)> {
    launch_with(config, Options::default(), |queue| queue).map(|(state, controller, _)| (state, controller))
}

/// The same for a harness, which sets the shared state's options, stands between each queue and its worker,
/// and has devices of its own on the same EAL.
pub fn launch_with<S: Source + Send + 'static>(
    config: &Config,
    options: Options,
    source: impl Fn(Queue) -> S,
) -> anyhow::Result<(Arc<SharedState>, Controller, Eal)> {
    let blame = |error: ports::Error| if error.is_usage() { usage(error) } else { error.into() };
    let prepared = Prepared::new(config).map_err(blame)?;
    let placements = super::placements(config);
    let state = SharedState::new(config, &placements, options).map_err(usage)?;
    runtime::keep_off_workers(config).map_err(usage)?;

    // Frames come from the moment that a port starts, and large tables take seconds to build.
    let (senders, receivers): (Vec<_>, Vec<_>) = placements.iter().map(|_| mpsc::channel::<S>()).unzip();
    let threads =
        runtime::spawn_ahead(&state, receivers.into_iter().map(|receiver| move || receiver.recv().ok()))
            .context("cannot start a worker's thread: raise the limit on tasks or memory")?;
    state.wait_for_tables();
    let (ports, queues) = prepared.start().map_err(blame).inspect_err(|_| state.stop())?;
    let mut controller = super::controller(&state, config)?;
    controller.threads = threads;
    for (sender, assigned) in senders.iter().zip(queues) {
        // A worker that has failed takes none, and the controller reports that.
        let _ = sender.send(source(assigned.queue));
    }
    let eal = ports.eal();
    state.show(Arc::new(ports));
    Ok((state, controller, eal))
}
