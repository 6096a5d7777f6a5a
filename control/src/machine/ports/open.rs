//! From a config to configured devices, each with its pools.

use std::io::ErrorKind;

use icefloe_config::{Config, Port, allowed_cores};
use icefloe_dataplane::memory::{Pages, Region};
use icefloe_dpdk::{Descriptors, Device, Eal, Interface, Pool, PoolSize, Socket, Sockets};
use tracing::{info, warn};

use super::arguments::{Memory, eal_arguments};
use super::configure::{configure, rings};
use super::setup::{Choice, choose};
use super::{Error, kernel};
use crate::machine::pools::{self, Demand, PER_PORT, Pools};
use crate::machine::{Capability, Finding, Host, NET_RAW_REMEDY};

/// A config's ports, ready to [`start`](Self::start). No frame comes yet, so this is the time to build tables.
pub struct Prepared {
    pub(super) opener: Opener,
    pub(super) eal: Eal,
    pub(super) devices: Vec<Ready>,
    /// Hugepages that are kept from the tables, for the rings that drivers make as they start.
    pub(super) set_aside: Option<Region<u8>>,
}

/// A configured device.
pub(super) struct Ready {
    pub device: Device,
    pub kernel: Option<(Interface, Sockets)>,
    pub descriptors: Descriptors,
    pub demand: Demand,
    pub size: PoolSize,
    pub pools: Vec<Pool>,
}

impl Prepared {
    /// Starts EAL and configures every port. A process can do this once.
    pub fn new(config: &Config) -> Result<Self, Error> {
        let host = Host::this();
        let mut config = host.follow_kernel_mtus(config);
        let interfaces = config.ports.iter_mut().map(kernel::find).collect::<Result<Vec<_>, _>>()?;
        for (index, interface) in interfaces.iter().enumerate() {
            interface.iter().try_for_each(|interface| kernel::check(&config, index, interface))?;
        }
        let pools = Pools::on(&host, &config)?;
        host.suit_hyper_v(&mut config);
        let memory = host.dpdk_memory(&config, pools.bytes)?;
        // EAL's own threads should not interrupt a worker.
        let cores = config.control_cores().unwrap_or_else(|| allowed_cores().to_vec());
        let lcore =
            if memory == Memory::Hugepages { host.cores_with_hugepages(&cores) } else { cores.clone() };
        let args = eal_arguments(&config, memory, &lcore);
        let has_nics = config.ports.iter().any(|port| port.device.has_nic());
        let problem = has_nics.then(|| host.first_problem(&config));
        let opener = Opener { config, host, args: args.join(" "), problem };

        info!("{}, EAL arguments: {}", icefloe_dpdk::version(), opener.args);
        let eal = Eal::start(&args, &cores).map_err(|failure| opener.failed(None, failure))?;
        let nics: Vec<_> = opener.config.ports.iter().flat_map(|port| port.device.nics()).collect();
        if nics.iter().any(|nic| opener.host.is_on_uio(nic)) {
            eal.survive_uio_removal().unwrap_or_else(|error| warn!("{error}"));
        }
        let ports = interfaces.into_iter().zip(pools.demands).enumerate();
        let devices = ports.map(|(index, (interface, demand))| opener.prepare(eal, index, interface, demand));
        let devices = devices.collect::<Result<_, _>>()?;
        let set_aside = (memory == Memory::Hugepages && has_nics)
            .then(|| Region::new(usize::try_from(PER_PORT).ok()? * nics.len(), Pages::Reserved).ok());
        Ok(Self { opener, eal, devices, set_aside: set_aside.flatten() })
    }
}

pub(super) struct Opener {
    pub config: Config,
    pub host: Host,
    args: String,
    /// What was wrong with the machine before EAL started, if it has NICs. Later, this process's own hold on
    /// them would look like another's.
    problem: Option<Option<Finding>>,
}

impl Opener {
    fn prepare(
        &self,
        eal: Eal,
        index: usize,
        interface: Option<Interface>,
        demand: Demand,
    ) -> Result<Ready, Error> {
        let port = &self.config.ports[index];
        let failed = |failure| self.failed(Some(index), failure);
        let probe = |interface| kernel::probe(eal, &self.config, index, interface, self.host.lockable());
        let sockets = interface.as_ref().map(probe).transpose().map_err(failed)?;
        let name =
            interface.as_ref().map_or(port.device.eal_name().to_owned(), |_| kernel::device_name(index));
        let mut device = eal.device(&name).map_err(failed)?;

        let Choice { setup, demand, warning } = choose(&self.config, index, device.info(), demand)?;
        if let Some(warning) = warning {
            warn!("port {:?}: {warning}", port.name);
        }
        configure(port, &mut device, setup).map_err(failed)?;
        let descriptors = rings(port, |wanted| device.fit(wanted));
        let demand = Demand { rx_descriptors: descriptors.rx, ..demand };
        let mbufs = demand.mbufs_for(self.host.rings(port), port.mbufs);
        let mbufs = mbufs.map_err(|fault| pools::Error { port: port.name.clone(), fault })?;
        let size = PoolSize { mbufs, room: demand.room };
        let pools = self.pools(eal, port, &device, size).map_err(failed)?;
        Ok(Ready { device, kernel: interface.zip(sockets), descriptors, demand, size, pools })
    }

    /// A pool for each queue, beside the NIC that fills it, or for a virtual device, beside the core that does.
    pub fn pools(
        &self,
        eal: Eal,
        port: &Port,
        device: &Device,
        size: PoolSize,
    ) -> Result<Vec<Pool>, icefloe_dpdk::Error> {
        let has_nic = |port: &Port| port.device.has_nic();
        let dma = has_nic(port) || port.forward_to.is_some_and(|to| has_nic(&self.config.ports[to]));
        let nic_socket = device.info().socket.filter(|_| port.device.is_hardware());
        let pool = |&core: &usize| {
            let socket = nic_socket.or_else(|| self.host.node_of_core(core).map(Socket));
            Pool::new(eal, size, socket, dma).or_else(|failure| {
                let Some(Socket(node)) = socket else { return Err(failure) };
                let pool = Pool::new(eal, size, None, dma)?;
                warn!(
                    "port {:?}: NUMA node {node} has too few hugepages, so a pool is on another",
                    port.name
                );
                Ok(pool)
            })
        };
        port.cores.iter().map(pool).collect()
    }

    /// DPDK's failure, with whatever a look at the machine can add.
    pub fn failed(&self, port: Option<usize>, failure: icefloe_dpdk::Error) -> Error {
        let port = port.map(|index| &self.config.ports[index]);
        let problem = self.problem.clone().unwrap_or_else(|| self.host.first_problem(&self.config));
        let advice = match (port, problem) {
            (Some(Port { device: icefloe_config::Device::Interface(_), .. }), _)
                if !self.host.can(Capability::NetRaw) =>
            {
                format!("A kernel interface needs CAP_NET_RAW: {NET_RAW_REMEDY}")
            }
            (_, Some(problem)) => format!("Likely cause: {problem}"),
            _ => advice(port, &failure),
        };
        let context = port.map(|port| format!("port {:?}: ", port.name)).unwrap_or_default();
        Error::Dpdk { context, failure: failure.into(), advice, args: self.args.clone() }
    }
}

/// What to try on a machine that shows no problem. Drivers give few error numbers, so this goes by the
/// step that failed, and by what the port asks for that not every NIC can do.
fn advice(port: Option<&Port>, failure: &icefloe_dpdk::Error) -> String {
    let nic = port.filter(|port| port.device.has_nic());
    let was_found = !failure.operation.starts_with("find");
    match nic {
        _ if failure.cause.kind() == ErrorKind::OutOfMemory => {
            "DPDK has too little memory: reserve more hugepages, on every NUMA node, or raise the limit of the \
             container, the unit or `ulimit` and any -m in `eal_args`, or lower `rx_descriptors` and `mbufs`."
                .to_owned()
        }
        Some(port) if was_found && !port.cores.len().is_power_of_two() => {
            let (cores, fewer) = (port.cores.len(), port.cores.len().next_power_of_two() / 2);
            format!("Some NICs take only a power of two of queues: list {fewer} `cores` in place of {cores}.")
        }
        Some(Port { mtu: Some(mtu), .. }) if was_found => {
            format!("The NIC may not take mtu = {mtu}: lower or remove `mtu`, or for a VF, raise its PF's MTU.")
        }
        Some(_) if !was_found => "The driver could not probe the NIC: see its messages above, and that no other \
             process has the device and the NIC's NUMA node has hugepages."
            .to_owned(),
        _ => "Check `device` and `eal_args`, and that the device's DPDK driver is installed.".to_owned(),
    }
}
