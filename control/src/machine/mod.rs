//! Whether this machine can run a config, and how to fix it if not. Only `ports`, which opens them, needs DPDK.

pub mod budget;
mod cores;
mod devices;
mod drivers;
mod host;
mod hugepages;
mod memory;
mod nics;
pub mod pools;
#[cfg(feature = "dpdk")]
pub mod ports;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use icefloe_config::Config;
use indicatif::HumanBytes;

use self::devices::Memory;
pub use self::host::{Capability, Host};
pub use self::hugepages::Shortage;
use self::pools::Pools;

pub(crate) const NET_RAW_REMEDY: &str =
    "run as root, or: sudo setcap cap_net_raw,cap_ipc_lock+ep $(command -v icefloe)";
pub(crate) const NOT_ETHERNET: &str =
    "is not an Ethernet interface, so frames cannot be forwarded from it or to it; remove `forward_to`";

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// Worth knowing.
    Note,
    /// The meter runs, but slower than it could or without traffic.
    Warning,
    /// The meter will not start.
    Problem,
}

/// One thing that was noticed about the machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// What it is.
    pub what: String,
    /// What to do about it.
    pub remedy: Option<String>,
}

impl Finding {
    fn note(what: impl Into<String>) -> Self {
        Self { severity: Severity::Note, what: what.into(), remedy: None }
    }

    fn warning(what: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, what: what.into(), remedy: Some(remedy.into()) }
    }

    fn problem(what: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { severity: Severity::Problem, ..Self::warning(what, remedy) }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; {remedy}"))
    }
}

/// Looks at this machine for a config whose tables take `table_bytes` of ordinary memory. The worst
/// findings come first.
pub fn inspect(config: &Config, table_bytes: u64) -> Vec<Finding> {
    Host::this().inspect(config, table_bytes)
}

/// The bytes that this process can still have, within its cgroups and resource limits.
pub fn available_memory() -> Option<u64> {
    Host::this().available_memory()
}

impl Host {
    /// As [`inspect`], for this host.
    pub fn inspect(&self, config: &Config, table_bytes: u64) -> Vec<Finding> {
        let mut findings = Vec::new();
        // EAL looks there for VFIO whatever its devices, and fails with "Cannot init VFIO".
        if !self.path("sys/module").is_dir() {
            let remedy = "mount sysfs whole; for systemd-nspawn, add --bind-ro=/sys/module";
            findings.push(Finding::problem("DPDK cannot start without /sys/module", remedy));
        }
        cores::inspect(self, config, &mut findings);
        let bytes = match Pools::on(self, config) {
            Ok(pools) => pools.bytes,
            Err(error) => {
                findings.push(Finding { severity: Severity::Problem, what: error.to_string(), remedy: None });
                0
            }
        };
        let memory = Memory { bytes, hugepages: self.inspect_hugepages(config, bytes, &mut findings) };
        devices::inspect(self, config, memory, &mut findings);

        let needed = table_bytes.saturating_add(if memory.hugepages { 0 } else { bytes });
        if let Some(available) = self.available_memory().filter(|&available| available < needed) {
            findings.push(Finding::problem(
                format!(
                    "{} of memory is needed and {} is available",
                    HumanBytes(needed),
                    HumanBytes(available)
                ),
                "lower `capacity`, or raise the memory limit of the container, the unit or `ulimit`",
            ));
        }
        findings.sort_by_key(|finding| std::cmp::Reverse(finding.severity));
        findings
    }

    /// The likeliest reason why a start with this config has failed.
    pub fn first_problem(&self, config: &Config) -> Option<Finding> {
        self.inspect(config, 0).into_iter().find(|finding| finding.severity == Severity::Problem)
    }

    /// Returns whether DPDK will use hugepages.
    fn inspect_hugepages(&self, config: &Config, bytes: u64, findings: &mut Vec<Finding>) -> bool {
        if config.dpdk.hugepages == Some(false) || bytes == 0 {
            return config.dpdk.hugepages != Some(false);
        }
        let Err(shortage) = self.check_hugepages(bytes) else {
            findings.push(Finding::note(format!("DPDK will use up to {} of hugepages", HumanBytes(bytes))));
            self.inspect_nodes(config, bytes, findings);
            return true;
        };
        let has_nic = config.ports.iter().any(|port| port.device.has_nic());
        let (severity, outcome) = match config.dpdk.hugepages {
            Some(_) => (Severity::Problem, ""),
            None => {
                (if has_nic { Severity::Warning } else { Severity::Note }, ", so it will use ordinary pages")
            }
        };
        findings.push(Finding {
            severity,
            what: format!("{shortage}{outcome}"),
            remedy: Some(shortage.command),
        });
        false
    }

    /// Each NUMA node should have the pages for its own workers' pools.
    fn inspect_nodes(&self, config: &Config, bytes: u64, findings: &mut Vec<Finding>) {
        let mut queues = BTreeMap::new();
        let cores = config.ports.iter().flat_map(|port| &port.cores);
        for node in cores.filter_map(|&core| self.node_of_core(core)) {
            *queues.entry(node).or_insert(0) += 1;
        }
        let all: u64 = queues.values().sum();
        for (node, queues) in queues {
            if let Err(shortage) = self.check_node_hugepages(node, bytes * queues / all) {
                findings.push(Finding::warning(format!("on NUMA node {node}, {shortage}"), shortage.command));
            }
        }
        // A cpuset can keep EAL from every node that has pages.
        let lcore = self.cores_with_hugepages(&config.control_cores().unwrap_or_default());
        let nodes: BTreeSet<_> = lcore.iter().filter_map(|&core| self.node_of_core(core)).collect();
        if let (Some(&node), 1) = (nodes.first(), nodes.len())
            && let Err(shortage) = self.check_node_hugepages(node, pools::BASE)
        {
            let what = format!(
                "no core that EAL may use has hugepages on its NUMA node: on node {node}, {shortage}"
            );
            findings.push(Finding::problem(what, shortage.command));
        }
    }
}
