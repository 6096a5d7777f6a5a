//! What a worker counts beside its meters, a tenth of a second at a time.
//!
//! ```text
//! burst ──> longest prefix ──> counts for each prefix     named networks, alerts on a network
//!   │              └─────────> counts for each address    alerts on hosts
//!   ├─────> counts for each protocol
//!   └─────> a sample of the packets                       rankings by rate
//! ```
//!
//! It all goes into a [`Report`]. The control thread sends an empty one for each interval, and gets
//! the full one back. Only what its [`Plan`] asks for is counted, so a reload is just another plan.

mod hosts;
mod plan;
mod prefixes;
mod sampler;
mod traffic;

use std::net::IpAddr;
use std::sync::Arc;

use icefloe_config::{Direction, MAX_BURST};
use icefloe_estimator::Random;

use self::hosts::{Hash, Hosts};
pub use self::plan::Plan;
use self::plan::Watch;
pub use self::prefixes::Prefixes;
use self::prefixes::Ranges;
pub use self::sampler::Sampler;
pub use self::traffic::{Counts, Leaders, Traffic};
use crate::cpu::BASELINE;
use crate::list::List;
use crate::packet::Packets;
use crate::rings::{self, Counterflow};
use crate::{Key, Time};

/// How often the control thread exchanges the workers' reports.
pub const INTERVALS_PER_SECOND: u64 = 10;

/// One worker's counts of one interval.
#[derive(Debug)]
pub struct Report {
    /// What it counts.
    pub plan: Arc<Plan>,
    /// When the worker gave it back.
    pub ended: Time,
    /// The directions that the plan has.
    pub sides: Vec<Side>,
    /// The counts by IP protocol, or none.
    pub protocols: Vec<Counts>,
    /// The sample.
    pub sampler: Sampler,
    /// Which are a burst's IPv4 packets, and which its IPv6 ones.
    families: [List; 2],
}

/// The counts by destination, which is the way in, or by source.
#[derive(Debug)]
pub struct Side {
    /// Which of the two.
    pub direction: Direction,
    /// One for each prefix of the plan, and a last for the addresses in none.
    prefixes: Vec<(Traffic, Watch)>,
    counts_prefixes: bool,
    hosts: Hosts,
}

impl Report {
    /// A report that must be [cleared](Self::clear) before its first use.
    pub fn new(plan: &Arc<Plan>) -> Box<Self> {
        let sides = plan.sides.iter().map(|side| Side {
            direction: side.direction,
            prefixes: side.watches.iter().map(|&watch| (Traffic::default(), watch)).collect(),
            counts_prefixes: side.counts_prefixes,
            hosts: Hosts::new(side.addresses),
        });
        Box::new(Self {
            plan: Arc::clone(plan),
            ended: Time(0),
            sides: sides.collect(),
            protocols: vec![Counts::default(); if plan.counts_protocols { 256 } else { 0 }],
            sampler: Sampler::new(),
            families: [List::EMPTY; 2],
        })
    }

    /// Empties it for an interval of which up to `sample` packets are wanted.
    pub fn clear(&mut self, sample: usize, random: &mut Random) {
        for side in &mut self.sides {
            side.prefixes.iter_mut().for_each(|(traffic, _)| *traffic = Traffic::default());
            side.hosts.clear(random);
        }
        self.protocols.fill(Counts::default());
        self.sampler.clear(sample, random);
    }

    #[inline]
    pub(crate) fn count(&mut self, packets: &Packets) {
        self.sampler.offer(packets);
        if !self.sides.is_empty() {
            self.count_by_address(packets);
        }
        if let Some(protocols) = self.protocols.first_chunk_mut::<256>() {
            for packet in (0..packets.len()).map(|index| packets.get(index)) {
                protocols[usize::from(packet.key.proto())].add(packet.bytes);
            }
        }
    }

    #[inline(never)]
    #[expect(clippy::cast_possible_truncation, reason = "each cast picks one address out of a word")]
    fn count_by_address(&mut self, packets: &Packets) {
        // The families are parted first, because a branch on each packet's would be mispredicted.
        let ([v4, v6], prefixes) = (&mut self.families, &self.plan.prefixes);
        v6.clear();
        v6.extend(packets.wide().iter());
        if packets.has_tunnels() {
            v6.retain(|index| packets.get(index).key.is_ipv6());
        }
        v4.complement(BASELINE, packets.len(), v6);
        for side in &mut self.sides {
            let is_in = side.direction == Direction::In;
            let shift = if is_in { 32 } else { 0 };
            side.count(packets, v4, &prefixes.v4, |key| ((key.addresses >> shift) as u32).swap_bytes());
            side.count(packets, v6, &prefixes.v6, |key| match if is_in { key.dst() } else { key.src() } {
                IpAddr::V4(_) => 0,
                IpAddr::V6(address) => address.to_bits(),
            });
        }
    }
}

impl Side {
    /// The traffic of the addresses whose longest match is the plan's prefix with this number. It is
    /// counted only if the plan has a network, named or watched as a whole.
    pub fn prefix(&self, number: usize) -> &Traffic {
        &self.prefixes[number].0
    }

    /// The watched hosts that had more than a small part of their threshold.
    pub fn busy_hosts(&self) -> &[(IpAddr, Traffic)] {
        &self.hosts.busy
    }

    /// Counts the packets of one family in stages, so that their searches and cache misses overlap.
    #[inline(always)]
    fn count<A: Copy + Ord + Default + TryFrom<u128> + Into<u128>>(
        &mut self,
        packets: &Packets,
        family: &List,
        ranges: &Ranges<A>,
        address: impl Fn(&Key) -> A,
    ) {
        if family.is_empty() || (ranges.is_empty() && !self.counts_prefixes) {
            return;
        }
        let (mut addresses, mut numbers) = ([A::default(); MAX_BURST], [0; MAX_BURST]);
        addresses
            .iter_mut()
            .zip(family.iter())
            .for_each(|(its, index)| *its = address(&packets.get(index).key));
        ranges.find(&addresses, &mut numbers[..family.len()]);

        if self.counts_prefixes {
            for (index, &number) in family.iter().zip(&numbers) {
                let (packet, (traffic, watch)) = (packets.get(index), &mut self.prefixes[number]);
                traffic.counts.add(packet.bytes);
                if watch.whole {
                    traffic.leaders.vote(&packet, watch.by_packets);
                }
            }
        }

        // The places in the family of the packets of watched hosts.
        let mut places = List::EMPTY;
        places.extend(0..if self.hosts.are_watched() { family.len() } else { 0 });
        places.retain(|place| self.prefixes[numbers[place]].1.hosts);
        let mut hashes = [Hash::default(); MAX_BURST];
        hashes
            .iter_mut()
            .zip(places.iter())
            .for_each(|(hash, place)| *hash = self.hosts.hash(addresses[place].into()));
        let is_in = self.direction == Direction::In;
        for (&hash, place) in hashes.iter().zip(places.iter()) {
            self.hosts.add(hash, (packets, family.at(place)), is_in, &self.prefixes[numbers[place]].1);
        }
    }
}

/// A worker's report in hand.
#[derive(Debug, Default)]
pub(crate) struct Current(Option<Box<Report>>);

impl Current {
    /// Takes the next report if one has come, and counts a burst.
    #[inline]
    pub fn count(&mut self, ring: &Counterflow<Box<Report>>, packets: &Packets, now: Time) {
        if let Some(next) = rings::next(&ring.questions) {
            self.give_back(ring, now);
            self.0 = Some(next);
        }
        if let Some(report) = self.0.as_mut().filter(|_| !packets.is_empty()) {
            report.count(packets);
        }
    }

    /// The ring has room, because the control thread takes each report before it sends another.
    pub fn give_back(&mut self, ring: &Counterflow<Box<Report>>, now: Time) {
        if let Some(mut report) = self.0.take() {
            report.ended = now;
            ring.answers.force_push(report);
        }
    }
}
