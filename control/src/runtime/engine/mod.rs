//! What owns EAL, cores and ports, and gives their queues to the workers.

#[cfg(feature = "capsule")]
pub mod capsule;
#[cfg(feature = "dpdk")]
pub mod native;

use std::path::Path;
#[cfg(feature = "dpdk")]
use std::sync::Arc;

use icefloe_config::{Config, Engine};

#[cfg(feature = "dpdk")]
use crate::{
    output::exit::usage,
    runtime::{Controller, Placement, SharedState},
};

const NO_CAPSULE: &str = "this build has no Capsule engine: build with \
                          `cargo build --release -p icefloe --features capsule`, or set engine = \"native\"";

/// Reads a config that is to meter ports, and refuses what its engine in this build cannot do.
pub fn load(path: &Path) -> anyhow::Result<Config> {
    let config = Config::load(path)?;
    config.require_ports(path)?;
    if config.dataplane.engine == Engine::Capsule {
        anyhow::ensure!(cfg!(feature = "capsule"), "{}: {NO_CAPSULE}", path.display());
        #[cfg(feature = "capsule")]
        capsule::check(&config).map_err(|error| error.context(path.display().to_string()))?;
    }
    Ok(config)
}

/// Opens the ports with the config's engine and starts the workers, which wait for the controller's `start`.
#[cfg(feature = "dpdk")]
pub fn launch(config: &Config) -> anyhow::Result<(Arc<SharedState>, Controller)> {
    match config.dataplane.engine {
        Engine::Native => native::launch(config),
        #[cfg(feature = "capsule")]
        Engine::Capsule => capsule::launch(config),
        #[cfg(not(feature = "capsule"))]
        Engine::Capsule => Err(usage(anyhow::anyhow!(NO_CAPSULE))),
    }
}

/// The controller of workers that are waiting, which are stopped if it cannot be made. It begins the exports' files,
/// so make it once the ports have started: a service tries a failing port again and again.
#[cfg(feature = "dpdk")]
fn controller(state: &Arc<SharedState>, config: &Config) -> anyhow::Result<Controller> {
    let may_block = config.ports.iter().all(|port| port.device.reads_once());
    Controller::new(state, config, may_block).map_err(usage).inspect_err(|_| state.stop())
}

/// One worker for each core of each port.
#[cfg(feature = "dpdk")]
fn placements(config: &Config) -> Vec<Placement> {
    let ports = config.ports.iter().enumerate();
    ports.flat_map(|(port, its)| its.cores.iter().map(move |&core| Placement { port, core })).collect()
}
