//! From configured devices to running ports, and their queues to the workers' cores.

use std::io::ErrorKind;
use std::sync::Mutex;

use icefloe_config::{Config, Device, format_cores};
use icefloe_dataplane::port::Queue;
use icefloe_dpdk::{Eal, Interface, Pool, Queues};
use tracing::{info, warn};

use super::kernel::Kernel;
use super::open::{Opener, Prepared, Ready};
use super::setup::is_in_line;
use super::{Assigned, Error, Open, Ports};
use crate::machine::pools::{self, Fault};

/// How often a port's pools may be doubled. That covers a driver that fills eight rings for a queue.
const DOUBLINGS: u32 = 3;

impl Ports {
    /// Starts EAL and every port, and returns one queue for each core of each port. A process can do
    /// this once.
    pub fn open(config: &Config) -> Result<(Self, Vec<Assigned>), Error> {
        Prepared::new(config)?.start()
    }
}

impl Prepared {
    /// Starts every port, and returns one queue for each core of each port.
    pub fn start(self) -> Result<(Ports, Vec<Assigned>), Error> {
        let Self { opener, eal, mut devices, set_aside } = self;
        drop(set_aside);
        let interfaces: Vec<_> = devices.iter_mut().map(|ready| ready.kernel.take()).collect();
        let started = devices.into_iter().enumerate().map(|(index, ready)| opener.start(eal, index, ready));
        let (mut ports, mut queues): (Vec<_>, Vec<_>) = started.collect::<Result<_, _>>()?;
        // A NIC can take a second to start, in which the ports before it have filled their rings.
        for (index, (open, interface)) in ports.iter_mut().zip(interfaces).enumerate() {
            open.forget_drops();
            let listen = |interface| Kernel::listen(&opener.config, index, interface, &mut queues[index].rx);
            open.kernel =
                interface.map(listen).transpose().map_err(|failure| opener.failed(Some(index), failure))?;
        }
        let assigned = assign(&opener.config, &mut ports, queues);
        Ok((Ports { eal, ports }, assigned))
    }
}

impl Opener {
    fn start(&self, eal: Eal, index: usize, mut ready: Ready) -> Result<(Open, Queues), Error> {
        let port = &self.config.ports[index];
        let driver = ready.device.info().driver.clone();
        let started = if matches!(port.device, Device::Interface(_)) {
            Interface::start(ready.device, &ready.pools, ready.descriptors)
        } else {
            self.start_with_enough_mbufs(eal, index, &mut ready)?;
            ready.device.into_port()
        };
        let (running, queues) = started.map_err(|failure| self.failed(Some(index), failure))?;
        let (name, cores) = (&port.name, format_cores(&port.cores));
        info!("port {name:?}: {driver} on cores {cores}, {} mbufs a queue", ready.size.mbufs);

        // A meter that falls behind should lose frames, and not stall the switch that mirrors them. Drivers
        // set this anew as they start. Where the kernel shares the NIC, the setting is the host's.
        if port.device.has_nic() && !is_in_line(&self.config, index) {
            let shared = self.host.kernel_interface(&port.device);
            if running.sends_pause_frames(shared.is_none()) {
                let remedy =
                    shared.map(|name| format!(": sudo ethtool -A {name} rx off tx off")).unwrap_or_default();
                warn!("port {name:?} sends pause frames, which can stall the switch; turn them off{remedy}");
            }
        }
        Ok((Open::new(name.clone(), &driver, running, ready.pools), queues))
    }

    /// No driver tells how many mbufs it will hold, and one that empties its pool may start and then receive
    /// nothing. So this measures what it has taken, and starts it anew on larger pools if too few are left.
    fn start_with_enough_mbufs(&self, eal: Eal, index: usize, ready: &mut Ready) -> Result<(), Error> {
        let port = &self.config.ports[index];
        let failed = |failure| self.failed(Some(index), failure);
        for doubling in 0.. {
            let started = ready.device.try_start(&ready.pools, ready.descriptors);
            let left = ready.pools.iter().map(Pool::available).min().unwrap_or(0);
            match started {
                Ok(()) if left >= ready.demand.least_left() => break,
                Err(failure) if failure.cause.kind() != ErrorKind::OutOfMemory || doubling == DOUBLINGS => {
                    return Err(failed(failure));
                }
                _ => {}
            }
            let (set, needed) = (ready.size.mbufs, ready.size.mbufs.saturating_mul(2));
            if port.mbufs.is_some() || doubling == DOUBLINGS {
                let fault = Fault::TooFewMbufs { set, needed };
                return Err(pools::Error { port: port.name.clone(), fault }.into());
            }
            info!("port {:?}: its driver leaves too few of {set} mbufs, so it gets {needed}", port.name);
            ready.size.mbufs = needed;
            ready.pools = self.pools(eal, port, &ready.device, ready.size).map_err(failed)?;
        }
        Ok(())
    }
}

/// Pairs each RX queue with its core, and with a TX queue of the port that it forwards to.
fn assign(config: &Config, ports: &mut [Open], queues: Vec<Queues>) -> Vec<Assigned> {
    let (rx, tx): (Vec<_>, Vec<_>) = queues.into_iter().map(|queues| (queues.rx, queues.tx)).unzip();
    let mut tx: Vec<_> = tx.into_iter().map(Vec::into_iter).collect();
    let mut assigned = Vec::new();
    for (index, (port, rx)) in config.ports.iter().zip(rx).enumerate() {
        for (&core, rx) in port.cores.iter().zip(rx) {
            let mut queue = Queue::new(rx, port.device.reads_once());
            if port.device.is_virtual("net_af_packet") {
                queue.may_cut_from(pools::slot_limit(port));
            }
            if let Some(tx) = port.forward_to.and_then(|to| tx[to].next()) {
                ports[index].forwarded.push(queue.forward_to(tx));
            }
            assigned.push(Assigned { port: index, core, queue });
        }
    }
    for (port, spare) in ports.iter_mut().zip(tx) {
        port.spare = Mutex::new(spare.collect());
    }
    assigned
}
