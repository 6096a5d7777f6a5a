//! Where a port's frames come from, and what DPDK's device strings say.

use std::fmt;
use std::path::Path;

/// Where a port's frames come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    /// A PCI address or a virtual device, with its arguments, as DPDK spells it.
    Dpdk(String),
    /// A kernel interface, by name.
    Interface(String),
}

impl Device {
    /// The PCI address, the virtual device's name or the interface's name.
    pub fn name(&self) -> &str {
        match self {
            Self::Dpdk(text) => text.split_once(',').map_or(text, |(name, _)| name),
            Self::Interface(name) => name,
        }
    }

    /// The PCI address, in full as sysfs has it, if this is a PCI device.
    pub fn pci_address(&self) -> Option<String> {
        matches!(self, Self::Dpdk(_)).then(|| pci_address(self.name()))?
    }

    /// Whether DPDK drives this as hardware, on PCI or another bus.
    pub fn is_hardware(&self) -> bool {
        matches!(self, Self::Dpdk(_)) && self.name().contains(':')
    }

    /// The hardware that DPDK drives for it: itself, or the members of a bond.
    pub fn nics(&self) -> Vec<Self> {
        if self.is_hardware() {
            return vec![self.clone()];
        }
        // DPDK renamed the argument in 23.11.
        let members = self.arguments("member").chain(self.arguments("slave"));
        members.filter_map(pci_address).map(Self::Dpdk).collect()
    }

    /// Whether it has any [`nics`](Self::nics).
    pub fn has_nic(&self) -> bool {
        !self.nics().is_empty()
    }

    /// The name that EAL knows it by, which leaves out the bus of `vmbus:ID` and `auxiliary:NAME`.
    pub fn eal_name(&self) -> &str {
        let name = self.name();
        ["vmbus:", "auxiliary:"].iter().find_map(|bus| name.strip_prefix(bus)).unwrap_or(name)
    }

    /// Whether this is a virtual device of `driver`, such as `net_pcap`.
    pub fn is_virtual(&self, driver: &str) -> bool {
        // DPDK still takes the drivers' old names, which begin with `eth_`.
        let old = driver.replacen("net_", "eth_", 1);
        matches!(self, Self::Dpdk(text) if text.starts_with(driver) || text.starts_with(&old))
    }

    /// The value of each `key=value` argument with this key.
    pub fn arguments<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let text = match self {
            Self::Dpdk(text) => text.as_str(),
            Self::Interface(_) => "",
        };
        text.split(',').skip(1).filter_map(move |argument| argument.strip_prefix(key)?.strip_prefix('='))
    }

    /// The files that a `net_pcap` device reads, one for each RX queue.
    pub fn captures(&self) -> impl Iterator<Item = &Path> {
        self.arguments("rx_pcap").map(Path::new)
    }

    /// Whether a `net_pcap` device replays its files for ever, from memory.
    pub fn loops(&self) -> bool {
        self.arguments("infinite_rx").any(|value| value.parse::<i32>().is_ok_and(|value| value > 0))
    }

    /// Whether its frames come from files that are read once, and so are not lost by waiting.
    pub fn reads_once(&self) -> bool {
        self.captures().next().is_some() && !self.loops()
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Dpdk(text) | Self::Interface(text)) = self;
        f.pad(text)
    }
}

/// `3b:00.0` or `0000:3B:00.0` as `0000:3b:00.0`.
pub(crate) fn pci_address(text: &str) -> Option<String> {
    let (rest, function) = text.rsplit_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    let hex = |text, most| u32::from_str_radix(text, 16).ok().filter(|&number| number <= most);
    let (domain, bus) = (hex(domain, u32::MAX)?, hex(bus, 0xff)?);
    Some(format!("{domain:04x}:{bus:02x}:{:02x}.{:x}", hex(device, 0x1f)?, hex(function, 7)?))
}
