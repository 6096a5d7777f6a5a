//! The Capsule engine: Capsule's runtime owns EAL, cores and ports, and the same workers poll its queues.
//!
//! [`launch`] is `engine = "capsule"`. A network function that has its own runtime uses [`Meters`] and
//! [`MeterExt::meter`].

mod devices;
mod meters;
mod setup;

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Context, anyhow};
pub use icefloe_capsule::MeterExt;
use icefloe_capsule::capsule::PortQueue;
use icefloe_capsule::{Queue, on_each_core};
use icefloe_config::Config;

use self::devices::Ports;
pub use self::meters::{Meters, Tap, Taps};
pub(super) use self::setup::check;
use crate::machine::Host;
use crate::output::exit::usage;
use crate::runtime::{self, Controller, SharedState};

/// Has Capsule open the ports and start the workers, which wait for [`Controller::start`].
pub fn launch(config: &Config) -> anyhow::Result<(Arc<SharedState>, Controller)> {
    let runtime = setup::runtime_config(config)?;
    let (state, ports) = devices::state(config).map_err(usage)?;
    // First, so that EAL's own threads inherit it.
    runtime::keep_off_workers(config).map_err(usage)?;

    let (tell, told) = mpsc::channel();
    let work = {
        let (config, tell) = (config.clone(), tell.clone());
        // Capsule keeps this closure until it has closed the ports, which the shared state's end waits for.
        let (state, ports) = (Arc::downgrade(&state), Arc::downgrade(&ports));
        move |core, queues| {
            let Some((state, ports)) = state.upgrade().zip(ports.upgrade()) else { return };
            let _ = tell.send(Ok(()));
            work(&config, &state, &ports, core, &queues);
        }
    };
    let cores = setup::cores(config);
    let master = thread::Builder::new().name("capsule".to_owned()).spawn(move || {
        let _ = tell.send(on_each_core(runtime, &cores, work));
    });
    let master = master.context("cannot start Capsule's thread: raise the limit on tasks or memory")?;
    ports.closer.get_or_init(|| (master, thread::current().id()));
    told.recv().unwrap_or_else(|_| Err(anyhow!("it panicked"))).map_err(|error| failed(config, &error))?;

    let controller = super::controller(&state, config)?;
    Ok((state, controller))
}

/// Capsule's failure, with whatever a look at the machine can add.
fn failed(config: &Config, error: &anyhow::Error) -> anyhow::Error {
    let advice = match Host::this().first_problem(config) {
        Some(problem) => format!("Likely cause: {problem}"),
        None => "Check `device`, `cores` and `eal_args`. Each core takes an RX and a TX queue.".to_owned(),
    };
    anyhow!("Capsule cannot start: {error:#}\n{advice}")
}

/// Polls one core's queues in a plain loop. Capsule's scheduler would allocate a task for every burst.
fn work(
    config: &Config,
    state: &Arc<SharedState>,
    ports: &Ports,
    core: usize,
    queues: &HashMap<String, PortQueue>,
) {
    let here = ports.placements.iter().enumerate().filter(|(_, at)| at.core == core);
    let sources = here.map(|(index, placement)| {
        let port = &config.ports[placement.port];
        let mut queue = Queue::new(queues[&port.name].clone(), port.device.reads_once());
        if let Some(to) = port.forward_to {
            queue.forward_to(queues[&config.ports[to].name].clone(), Arc::clone(&ports.forwarded[index]));
        }
        (index, queue)
    });
    runtime::poll_in_turn(state, sources);
}
