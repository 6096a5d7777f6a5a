//! Whether each port's device is there, has the right driver, and may be opened.

use std::fs::File;
use std::io::ErrorKind;

use icefloe_config::{Config, Device, Port, format_cores};
use indicatif::HumanBytes;
use nix::errno::Errno;
use nix::libc::{ARPHRD_ETHER, ARPHRD_IEEE80211, ARPHRD_IEEE80211_RADIOTAP, ARPHRD_LOOPBACK};
use nix::unistd::{AccessFlags, eaccess};

use super::nics::UIO;
use super::pools::ordinary_bytes;
use super::{Capability, Finding, Host, Severity, drivers};

/// Kernel drivers that stay bound while DPDK uses the device.
const BIFURCATED: &[&str] = &["mlx4_core", "mlx5_core", "mana"];

const CAP_NET_ADMIN: u8 = 12;
const CAP_SYS_RAWIO: u8 = 17;
const DROP_INS: &str = "see the unit's drop-ins in the manual's Deployment page";

/// How DPDK will get its memory.
#[derive(Clone, Copy)]
pub(super) struct Memory {
    pub bytes: u64,
    pub hugepages: bool,
}

pub(super) fn inspect(host: &Host, config: &Config, memory: Memory, findings: &mut Vec<Finding>) {
    for port in &config.ports {
        let mut found = Vec::new();
        for nic in port.device.nics() {
            found.extend(kernel_mtu(host, port, &nic));
            let Some(address) = nic.pci_address() else { continue };
            found.extend(pci(host, &address, memory));
            found.extend(drivers::inspect(host, config, &nic, &address));
            found.extend(numa(host, port, &format!("sys/bus/pci/devices/{address}")));
        }
        if port.device.is_virtual("net_af_xdp") {
            found.extend(port.device.arguments("iface").filter_map(|name| absent(host, name)));
            found.extend(af_xdp(host));
        } else if let Device::Interface(name) = &port.device {
            interface(host, config, port, name, &mut found);
            found.extend(numa(host, port, &format!("sys/class/net/{name}/device")));
        }
        let named =
            |finding: Finding| Finding { what: format!("port {:?}: {}", port.name, finding.what), ..finding };
        findings.extend(found.into_iter().map(named));
    }
}

/// The first thing that stands between DPDK and a PCI device.
fn pci(host: &Host, address: &str, memory: Memory) -> Option<Finding> {
    let device = format!("sys/bus/pci/devices/{address}");
    if !host.path(&device).exists() {
        let remedy = "`dpdk-devbind.py --status-dev net` lists the network devices";
        return Some(Finding::problem(format!("there is no PCI device {address}"), remedy));
    }
    let mut bind = format!("sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind vfio-pci {address}");
    if host.link(format!("{device}/iommu_group")).is_none() {
        bind += " (it is behind no IOMMU: turn that on first, or write uio_pci_generic for vfio-pci)";
    }
    match host.link(format!("{device}/driver")).as_deref() {
        Some("vfio-pci") => vfio(host, &device, memory),
        Some(driver) if UIO.contains(&driver) => {
            physical_addresses(host, driver, memory).or_else(|| uio_files(host, &device))
        }
        Some(driver) if BIFURCATED.contains(&driver) => raw_sockets(host),
        Some(driver) => {
            let remedy = match host.list(format!("{device}/net")).first() {
                Some(name) => format!("write `interface = \"{name}\"`, or take it from the kernel: {bind}"),
                None => bind,
            };
            Some(Finding::problem(format!("{address} is bound to the kernel's {driver} driver"), remedy))
        }
        None => Some(Finding::problem(format!("{address} is bound to no driver"), bind)),
    }
}

fn vfio(host: &Host, device: &str, memory: Memory) -> Option<Finding> {
    let Some(group) = host.link(format!("{device}/iommu_group")) else {
        let remedy = "turn on VT-d or AMD-Vi in the firmware, and boot with `intel_iommu=on iommu=pt`";
        return Some(Finding::problem("vfio-pci needs an IOMMU, and the device is behind none", remedy));
    };
    let no_iommu = Some(format!("dev/vfio/noiommu-{group}")).filter(|node| host.path(node).exists());
    let node = no_iommu.clone().unwrap_or_else(|| format!("dev/vfio/{group}"));
    if let Err(errno) = eaccess(&host.path(&node), AccessFlags::R_OK | AccessFlags::W_OK) {
        let remedy =
            format!("run as root, or: sudo chown $USER /{node} (a container needs --device /{node})");
        return Some(Finding::problem(format!("cannot open /{node}: {}", errno.desc()), remedy));
    }
    if no_iommu.is_some() && !host.has_capability(CAP_SYS_RAWIO) {
        let remedy = format!("run as root, or {DROP_INS}");
        return Some(Finding::problem(
            "vfio-pci without an IOMMU needs CAP_SYS_RAWIO and CAP_SYS_ADMIN",
            remedy,
        ));
    }
    // Linux lets one process at a time open a group.
    if File::open(host.path(&node)).is_err_and(|error| error.kind() == ErrorKind::ResourceBusy) {
        let remedy = "stop it first; `check --config-only` is for the config of a meter that is running";
        return Some(Finding::problem(format!("another process has the device's /{node}"), remedy));
    }
    if no_iommu.is_some() {
        return physical_addresses(host, "vfio-pci without an IOMMU", memory);
    }
    let members = format!("sys/kernel/iommu_groups/{group}/devices");
    let kernel_holds = |member: &&String| {
        let driver = host.link(format!("sys/bus/pci/devices/{member}/driver"));
        driver.is_some_and(|driver| !["vfio-pci", "pci-stub", "pcieport"].contains(&driver.as_str()))
    };
    if let Some(member) = host.list(members).iter().find(kernel_holds) {
        return Some(Finding::problem(
            format!("{member} is in the same IOMMU group and has a kernel driver"),
            "bind it to vfio-pci too, or move the NIC to another slot",
        ));
    }
    let locked = if memory.hugepages { memory.bytes } else { ordinary_bytes(memory.bytes) };
    // From 23.07 on, DPDK maps each page by itself.
    let (pages, limit) = (locked >> 12, "sys/module/vfio_iommu_type1/parameters/dma_entry_limit");
    if !memory.hugepages && host.dpdk >= (23, 7) && host.number(limit).is_some_and(|limit| limit < pages) {
        return Some(Finding::problem(
            format!("without hugepages VFIO must map {pages} pages, which is over its `dma_entry_limit`"),
            format!("reserve hugepages, or: echo {pages} | sudo tee /{limit}"),
        ));
    }
    let lockable = host.lockable().filter(|&lockable| lockable < locked)?;
    Some(Finding::problem(
        format!("VFIO locks {} of memory, and the limit is {}", HumanBytes(locked), HumanBytes(lockable)),
        "raise it with `ulimit -l unlimited`, or `LimitMEMLOCK=infinity` in the unit",
    ))
}

/// Without an IOMMU the device is given physical addresses.
fn physical_addresses(host: &Host, driver: &str, memory: Memory) -> Option<Finding> {
    if !memory.hugepages {
        let remedy = "reserve hugepages and leave `hugepages` on, or use vfio-pci with an IOMMU";
        return Some(Finding::problem(format!("{driver} needs hugepages"), remedy));
    }
    let remedy = format!("run as root, use vfio-pci with an IOMMU, or {DROP_INS}");
    (!host.can(Capability::SysAdmin))
        .then(|| Finding::problem(format!("{driver} needs CAP_SYS_ADMIN"), remedy))
}

/// Through UIO, DPDK maps the device's registers from files that only root may open.
fn uio_files(host: &Host, device: &str) -> Option<Finding> {
    let name = host.list(format!("{device}/uio")).pop()?;
    let files = [format!("dev/{name}"), format!("{device}/config"), format!("{device}/resource0")];
    let is_closed = |file: &&String| eaccess(&host.path(file), AccessFlags::W_OK) == Err(Errno::EACCES);
    let remedy =
        format!("run as root, or: sudo chown $USER /dev/{name} /{device}/config /{device}/resource?");
    files.iter().find(is_closed).map(|file| Finding::problem(format!("cannot open /{file}"), remedy))
}

fn raw_sockets(host: &Host) -> Option<Finding> {
    (!host.can(Capability::NetRaw)).then(|| Finding::problem("it needs CAP_NET_RAW", super::NET_RAW_REMEDY))
}

/// A NIC that the kernel shares has one MTU for both.
fn kernel_mtu(host: &Host, port: &Port, nic: &Device) -> Option<Finding> {
    let (name, now) = host.kernel_interface(nic).zip(host.kernel_mtu(nic))?;
    let wanted = port.mtu.filter(|&wanted| wanted > now)?;
    let (what, remedy) =
        (format!("{name} has an MTU of {now}"), format!("sudo ip link set {name} mtu {wanted}"));
    Some(match host.has_capability(CAP_NET_ADMIN) {
        true => Finding::warning(format!("{what}, which `mtu` will raise for good"), remedy),
        false => Finding::problem(format!("{what}, and raising it to `mtu` needs CAP_NET_ADMIN"), remedy),
    })
}

fn af_xdp(host: &Host) -> Option<Finding> {
    let allowed =
        host.can(Capability::SysAdmin) && host.has_capability(CAP_NET_ADMIN) && host.can(Capability::NetRaw);
    (!allowed).then(|| {
        Finding::problem(
            "AF_XDP needs CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW",
            format!("run as root, or {DROP_INS}"),
        )
    })
}

fn absent(host: &Host, name: &str) -> Option<Finding> {
    // Unlike sysfs, this file follows the process into a network namespace.
    let table = host.text("proc/self/net/dev").unwrap_or_default();
    let names: Vec<_> = table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim())).collect();
    let remedy = format!("choose one of {}", names.join(", "));
    (!names.contains(&name)).then(|| Finding::problem(format!("there is no interface {name}"), remedy))
}

fn interface(host: &Host, config: &Config, port: &Port, name: &str, found: &mut Vec<Finding>) {
    const ANY: &str = "any";
    if let Some(finding) = absent(host, name).filter(|_| name != ANY) {
        return found.push(finding);
    }
    let kind = host.number(format!("sys/class/net/{name}/type")).and_then(|kind| u16::try_from(kind).ok());
    let is_ethernet = name != ANY && matches!(kind, None | Some(ARPHRD_ETHER | ARPHRD_LOOPBACK));
    let is_forwarded_to =
        config.ports.iter().any(|other| other.forward_to.is_some_and(|to| config.ports[to] == *port));
    if !is_ethernet && (port.forward_to.is_some() || is_forwarded_to) {
        found.push(Finding {
            severity: Severity::Problem,
            ..Finding::note(format!("{name} {}", super::NOT_ETHERNET))
        });
    }
    if matches!(kind, Some(ARPHRD_IEEE80211..=ARPHRD_IEEE80211_RADIOTAP)) {
        let remedy = "pipe `tcpdump -U -w -` into `icefloe read -`";
        found.push(Finding::warning(
            format!("{name} is a radio in monitor mode, whose frames are skipped"),
            remedy,
        ));
    }
    found.extend(raw_sockets(host));
    if host.text(format!("sys/class/net/{name}/operstate")).is_some_and(|state| state.ends_with("down")) {
        let remedy = format!("check the cable, and: sudo ip link set {name} up");
        found.push(Finding::warning(format!("{name} is down"), remedy));
    }
    if !is_ethernet {
        return;
    }
    let effect = match port.forward_to {
        Some(_) => "cannot be forwarded",
        None => "count as one packet",
    };
    found.push(Finding {
        remedy: Some(format!("sudo ethtool -K {name} gro off lro off")),
        ..Finding::note(format!("if {name} has receive offloads on, merged frames {effect}"))
    });
}

fn numa(host: &Host, port: &Port, device: &str) -> Option<Finding> {
    let node = u16::try_from(host.number(format!("{device}/numa_node"))?).ok()?;
    let remote = |core: &usize| host.node_of_core(*core).is_some_and(|other| other != node);
    let remote: Vec<_> = port.cores.iter().copied().filter(remote).collect();
    let local = host.cores(format!("sys/devices/system/node/node{node}/cpulist"))?;
    (!remote.is_empty() && !local.is_empty()).then(|| {
        Finding::warning(
            format!("the device is on NUMA node {node} and cores {} are not", format_cores(&remote)),
            format!("choose `cores` from {}", format_cores(&local)),
        )
    })
}
