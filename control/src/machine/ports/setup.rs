//! What to ask of a device, given what it says that it can do.

use icefloe_config::{Config, Device, Port};
use icefloe_dpdk::{Info, RssTypes, Setup};

use super::Error;
use crate::machine::pools::{Demand, USUAL_ROOM, default_mtu};

/// The most that NICs commonly put into one buffer.
const LARGEST_BUFFER: u16 = 15 << 10;

/// How one port is to be set up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    /// What its device is asked for.
    pub setup: Setup,
    /// The demand on each of its pools.
    pub demand: Demand,
    /// What the operator should be told.
    pub warning: Option<String>,
}

/// Decides how to set up the port at `index`, whose pools were budgeted for `demand`.
pub fn choose(config: &Config, index: usize, info: &Info, demand: Demand) -> Result<Choice, Error> {
    let port = &config.ports[index];
    let rx_queues = rx_queues(port, info)?;
    let rss_types = if rx_queues > 1 { info.rss_types & RssTypes::flows() } else { RssTypes::NONE };
    // Chains cost mlx5 its vector code and bnxt four more rings, and not every port can send them on.
    let scatter = info.scatter && demand.room > LARGEST_BUFFER && port.forward_to.is_none();
    let setup = Setup {
        rx_queues,
        tx_queues: tx_queues(config, index, info, rx_queues)?,
        rss_types,
        rss_key_len: if rss_types == RssTypes::NONE { 0 } else { info.rss_key_len },
        mtu: mtu(port, info)?,
        scatter,
        // It costs a NIC its fastest path, so it is only for frames from a driver that chains unasked.
        multi_segment: info.multi_segment && senders(config, index).any(chains_unasked),
    };
    let spread_by_source = matches!(port.device, Device::Interface(_))
        || ["net_pcap", "net_af_xdp"].iter().any(|driver| port.device.is_virtual(driver));
    let warning = (rx_queues > 1 && rss_types == RssTypes::NONE && !spread_by_source).then(|| {
        format!(
            "{} has no RSS: unless its peer spreads the frames, one worker will get them all",
            info.driver
        )
    });
    Ok(Choice {
        setup,
        demand: if scatter { Demand { room: USUAL_ROOM, ..demand } } else { demand },
        warning,
    })
}

/// The ports that forward to the one at `index`.
pub(super) fn senders(config: &Config, index: usize) -> impl Iterator<Item = &Port> {
    config.ports.iter().filter(move |port| port.forward_to == Some(index))
}

/// Whether frames pass through the port at `index`, one way or the other.
pub(super) fn is_in_line(config: &Config, index: usize) -> bool {
    config.ports[index].forward_to.is_some() || senders(config, index).next().is_some()
}

fn chains_unasked(port: &Port) -> bool {
    matches!(port.device, Device::Dpdk(_)) && !port.device.has_nic()
}

fn rx_queues(port: &Port, info: &Info) -> Result<u16, Error> {
    u16::try_from(port.cores.len()).ok().filter(|&queues| queues <= info.max_rx_queues).ok_or_else(|| {
        let (cores, driver, most) = (port.cores.len(), &info.driver, info.max_rx_queues);
        let message =
            format!("each of its {cores} cores needs an RX queue, and this {driver} device has {most}");
        Error::unfit(port, format!("{message}; list fewer `cores`, or give the device more queues"))
    })
}

/// One for each worker that forwards here. Several drivers work only with queues in pairs.
fn tx_queues(config: &Config, index: usize, info: &Info, rx_queues: u16) -> Result<u16, Error> {
    let workers: usize = senders(config, index).map(|port| port.cores.len()).sum();
    let (driver, most) = (&info.driver, info.max_tx_queues);
    match u16::try_from(workers) {
        Ok(workers) if workers <= most => Ok(workers.max(rx_queues.min(most))),
        _ => Err(Error::unfit(
            &config.ports[index],
            format!(
                "each of the {workers} workers that forward to it needs a TX queue, and this {driver} device \
                 has {most}; give those ports fewer `cores`, or the device more queues"
            ),
        )),
    }
}

fn mtu(port: &Port, info: &Info) -> Result<u16, Error> {
    match port.mtu {
        Some(mtu) if mtu > info.max_mtu && port.device.is_hardware() => {
            let message =
                format!("mtu = {mtu} is more than {} takes; allowed: up to {}", info.driver, info.max_mtu);
            Err(Error::unfit(port, message))
        }
        // A virtual device delivers what fits its mbufs, whatever it reports.
        mtu => Ok(mtu.unwrap_or(default_mtu(port)).min(info.max_mtu)),
    }
}
