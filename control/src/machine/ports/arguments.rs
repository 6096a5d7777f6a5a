//! The command line that EAL is started with.

use icefloe_config::{Config, Device, format_cores};
use tracing::warn;

use super::Error;
use crate::machine::Host;
use crate::machine::pools::ordinary_bytes;

/// Where DPDK's memory comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    /// Hugepages, taken as they are needed.
    Hugepages,
    /// Ordinary pages, for pools that need this many bytes.
    Ordinary(u64),
}

/// What the machine decides, under either engine.
impl Host {
    /// Where pools that need `bytes` get them.
    pub(crate) fn dpdk_memory(&self, config: &Config, bytes: u64) -> Result<Memory, Error> {
        match (config.dpdk.hugepages, self.check_hugepages(bytes)) {
            (Some(false), _) => Ok(Memory::Ordinary(bytes)),
            (_, Ok(())) => Ok(Memory::Hugepages),
            (Some(true), Err(shortage)) => Err(Error::Hugepages(shortage)),
            (None, Err(shortage)) => {
                if config.ports.iter().any(|port| port.device.has_nic()) {
                    warn!("{shortage}, so it runs on ordinary pages; to reserve them: {}", shortage.command);
                }
                Ok(Memory::Ordinary(bytes))
            }
        }
    }

    /// Adds what EAL must be told on Hyper-V and in Azure.
    pub(crate) fn suit_hyper_v(&self, config: &mut Config) {
        // netvsc takes the fast path through its VF only if that has been probed too.
        if config.ports.iter().any(|port| port.device.name().starts_with("vmbus:")) {
            let vfs = self.loose_azure_vfs().into_iter().filter(|address| !is_listed(config, address));
            let args: Vec<_> = vfs.map(|address| format!("--allow={address}")).collect();
            config.dpdk.eal_args.extend(args);
        }
        // This driver takes every interface that has no route, unasked, unless it is told not to.
        const DRIVER: &str = "net_vdev_netvsc";
        let wanted = config.ports.iter().any(|port| port.device.is_virtual(DRIVER))
            || config.dpdk.eal_args.iter().any(|arg| arg.contains(DRIVER));
        if self.is_hyper_v() && !wanted && icefloe_dpdk::has_driver(DRIVER) {
            config.dpdk.eal_args.push(format!("--vdev={DRIVER},ignore=1"));
        }
    }
}

/// Whether the config itself gives EAL this PCI address, with or without its domain.
fn is_listed(config: &Config, address: &str) -> bool {
    let short = address.trim_start_matches("0000:");
    config.ports.iter().any(|port| port.device.name() == address)
        || config.dpdk.eal_args.iter().any(|arg| arg.to_ascii_lowercase().contains(short))
}

/// The arguments for a config, with EAL's lcore on `cores`.
///
/// They probe only the listed devices, and share no file or socket with any other process. Kernel
/// interfaces are not among them: those are added once EAL runs.
pub fn eal_arguments(config: &Config, memory: Memory, cores: &[usize]) -> Vec<String> {
    let has = |options: &[&str]| options.iter().any(|option| config.dpdk.gives(option));
    let mut args: Vec<String> = Vec::new();
    let mut add = |words: &[&str]| args.extend(words.iter().map(|&word| word.to_owned()));

    if !has(&["-l", "-c", "--lcores"]) {
        add(&["--lcores", &format!("0@({})", format_cores(cores))]);
    }
    match memory {
        Memory::Hugepages => {
            // With --legacy-mem DPDK needs files in hugetlbfs, which can at least be unlinked at once.
            add(if has(&["--legacy-mem"]) { &["--no-shconf", "--huge-unlink"] } else { &["--in-memory"] });
            // A vhost peer is sent a descriptor for each segment, and takes only eight.
            if config.ports.iter().any(|port| port.device.name().contains("virtio_user")) {
                add(&["--single-file-segments"]);
            }
        }
        Memory::Ordinary(bytes) => {
            add(&["--no-huge", "--no-shconf"]);
            if !has(&["-m"]) {
                add(&["-m", &(ordinary_bytes(bytes) >> 20).to_string()]);
            }
        }
    }
    if !has(&["--telemetry"]) {
        add(&["--no-telemetry"]);
    }
    let addresses =
        config.ports.iter().flat_map(|port| port.device.nics()).filter_map(|nic| nic.pci_address());
    let addresses: Vec<_> = addresses.collect();
    if addresses.is_empty() && !has(&["-a", "--allow"]) {
        add(&["--no-pci"]);
    }
    // The members of bonds.
    addresses
        .iter()
        .filter(|address| !is_listed(config, address))
        .for_each(|address| add(&["--allow", address]));
    for port in &config.ports {
        if let Device::Dpdk(text) = &port.device {
            add(&[if port.device.is_hardware() { "--allow" } else { "--vdev" }, text]);
        }
    }
    // Newer releases refuse a flag that is given twice.
    let repeated = |arg: &&String| FLAGS.contains(&arg.as_str()) && args.contains(arg);
    let own: Vec<_> = config.dpdk.eal_args.iter().filter(|arg| !repeated(arg)).cloned().collect();
    [args, own].concat()
}

/// The options without a value that icefloe may give.
const FLAGS: &[&str] =
    &["--no-huge", "--no-shconf", "--in-memory", "--single-file-segments", "--no-telemetry", "--no-pci"];
