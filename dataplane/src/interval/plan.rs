//! What the workers count in each interval, worked out from the config's networks and alerts.

use icefloe_config::{Alert, Direction, Network};

use super::{INTERVALS_PER_SECOND, Prefixes};

/// A worker leaves out a host that has less than its share of this part of the threshold. So all
/// workers together miss at most so much of a host's traffic.
const FLOOR_DIVISOR: u64 = 16;

/// What the alerts want of the addresses whose longest match is one prefix.
#[derive(Clone, Copy, Debug)]
pub(super) struct Watch {
    /// Whether each is counted by itself.
    pub hosts: bool,
    /// Whether they are in a network that is watched as a whole.
    pub whole: bool,
    /// Whether the leading protocol goes by packets, and not by bytes.
    pub by_packets: bool,
    /// A host is busy from this many packets or bytes in an interval.
    pub floor_packets: u32,
    pub floor_bytes: u32,
}

impl Watch {
    const NONE: Self = Self {
        hosts: false,
        whole: false,
        by_packets: false,
        floor_packets: u32::MAX,
        floor_bytes: u32::MAX,
    };
}

/// What is counted in one direction.
#[derive(Debug)]
pub(super) struct SidePlan {
    pub direction: Direction,
    /// One for each prefix, and a last for the addresses in none.
    pub watches: Vec<Watch>,
    /// How many addresses are watched by themselves.
    pub addresses: usize,
    /// Whether any network is named, or watched as a whole.
    pub counts_prefixes: bool,
}

/// The prefixes of all networks and alerts, and what is wanted of each.
#[derive(Debug)]
pub struct Plan {
    /// One lookup among these serves networks and alerts alike.
    pub prefixes: Prefixes,
    pub(super) sides: Vec<SidePlan>,
    pub(super) counts_protocols: bool,
}

impl Plan {
    /// The plan for each of `workers` workers.
    pub fn new(networks: &[Network], alerts: &[Alert], workers: usize) -> Self {
        let watched = alerts.iter().flat_map(|alert| alert.hosts.iter().chain(&alert.networks));
        let prefixes = Prefixes::new(networks.iter().flat_map(|its| &its.prefixes).chain(watched).copied());
        let sides = [Direction::In, Direction::Out]
            .into_iter()
            .filter(|&direction| !networks.is_empty() || alerts.iter().any(|its| its.direction == direction))
            .map(|direction| SidePlan::new(direction, &prefixes, networks, alerts, workers))
            .collect();
        Self { prefixes, sides, counts_protocols: !networks.is_empty() }
    }
}

impl SidePlan {
    fn new(
        direction: Direction,
        prefixes: &Prefixes,
        networks: &[Network],
        alerts: &[Alert],
        workers: usize,
    ) -> Self {
        let floor = |per_second: Option<u64>| {
            let parts = INTERVALS_PER_SECOND * FLOOR_DIVISOR * workers.max(1) as u64;
            per_second.and_then(|rate| u32::try_from(rate.div_ceil(parts)).ok()).unwrap_or(u32::MAX)
        };
        let (mut watches, mut addresses) = (vec![Watch::NONE; prefixes.list().len() + 1], 0usize);
        for alert in alerts.iter().filter(|alert| alert.direction == direction) {
            let by_packets = alert.packets_per_second.is_some();
            for number in alert.networks.iter().flat_map(|network| prefixes.within(network)) {
                watches[number].whole = true;
                watches[number].by_packets |= by_packets;
            }
            for network in &alert.hosts {
                let bits = (network.max_prefix_len() - network.prefix_len()).min(32);
                addresses = addresses.saturating_add(1 << bits);
                for watch in &mut watches[prefixes.within(network)] {
                    watch.hosts = true;
                    watch.by_packets |= by_packets;
                    watch.floor_packets = floor(alert.packets_per_second).min(watch.floor_packets);
                    watch.floor_bytes =
                        floor(alert.bits_per_second.map(|bits| bits / 8)).min(watch.floor_bytes);
                }
            }
        }
        let counts_prefixes = !networks.is_empty() || watches.iter().any(|watch| watch.whole);
        Self { direction, watches, addresses, counts_prefixes }
    }
}
