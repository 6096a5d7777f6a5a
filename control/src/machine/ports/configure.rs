//! Configuring a device, and asking for less where it refuses.

use std::io::ErrorKind;

use icefloe_config::Port;
use icefloe_dpdk::{Descriptors, Device, Error, Setup};
use tracing::{debug, info, warn};

use crate::machine::pools::DEFAULT_MTU;

const ETHERNET_MTU: u16 = 1500;

/// Only the queues, and an `mtu` that the config sets, are essential. Whatever else a device does not
/// support costs a message.
pub(super) fn configure(port: &Port, device: &mut Device, setup: Setup) -> Result<(), Error> {
    let (name, is_nic) = (&port.name, port.device.has_nic());
    let repeats = is_nic && can_set_mtu(&device.info().driver, icefloe_dpdk::version());
    let mtu = first_mtu_taken(setup.mtu, port.mtu.is_some(), |mtu| {
        device.configure(&Setup { mtu, ..setup })?;
        // Some NICs heed only this call. Others, as an 82599's VF, refuse only here, and would start deaf.
        // On a kernel interface it would change the host's own MTU.
        match repeats.then(|| device.set_mtu(mtu)) {
            Some(Err(error)) if error.cause.kind() != ErrorKind::Unsupported && mtu > ETHERNET_MTU => {
                Err(error)
            }
            _ => Ok(()),
        }
    })?;
    if mtu < setup.mtu {
        let lost = if mtu < DEFAULT_MTU { "have tags" } else { "are in a tunnel" };
        warn!("port {name:?} refuses an MTU above {mtu}, so it may drop full frames that {lost}");
    } else if is_nic {
        info!("port {name:?}: MTU {mtu}");
    }
    if port.promiscuous && matches!(port.device, icefloe_config::Device::Dpdk(_)) {
        match device.set_promiscuous() {
            Err(error) if is_nic => warn!("port {name:?} receives only the frames addressed to it: {error}"),
            Err(error) => debug!("port {name:?}: {error}"),
            Ok(()) => {}
        }
    }
    Ok(())
}

/// Offers `wanted`, and unless that is `required`, the smaller MTUs that are still of use.
fn first_mtu_taken<E>(
    wanted: u16,
    required: bool,
    mut offer: impl FnMut(u16) -> Result<(), E>,
) -> Result<u16, E> {
    let smaller = [DEFAULT_MTU, ETHERNET_MTU].into_iter().filter(|&mtu| mtu < wanted && !required);
    smaller.fold(offer(wanted).map(|()| wanted), |taken, mtu| taken.or_else(|_| offer(mtu).map(|()| mtu)))
}

/// Two releases of netvsc follow a null pointer if the MTU is set before the queues are.
fn can_set_mtu(driver: &str, version: &str) -> bool {
    driver != "net_netvsc" || !["DPDK 23.11.0", "DPDK 23.11.1"].contains(&version)
}

/// The rings nearest to the config's that the device allows. A NIC's are rounded down to a power of two:
/// Intel's drivers lose their vector code with any other size, ENA refuses it, and bnxt rounds it up.
pub(super) fn rings(port: &Port, fit: impl Fn(Descriptors) -> Descriptors) -> Descriptors {
    let fitted = fit(Descriptors { rx: port.rx_descriptors, tx: port.tx_descriptors });
    if !port.device.has_nic() {
        return fitted;
    }
    let down = |size: u16| size.checked_ilog2().map_or(size, |bits| 1 << bits);
    fit(Descriptors { rx: down(fitted.rx), tx: down(fitted.tx) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_mtu_falls_back_unless_the_config_sets_it() {
        let up_to = |limit: u16| move |mtu: u16| if mtu <= limit { Ok(()) } else { Err(mtu) };
        assert_eq!(first_mtu_taken(2018, false, up_to(9000)), Ok(2018));
        assert_eq!(first_mtu_taken(2018, false, up_to(1600)), Ok(1520));
        assert_eq!(first_mtu_taken(2018, false, up_to(1500)), Ok(1500), "a VF whose PF is at 1500");
        assert_eq!(first_mtu_taken(2018, true, up_to(1500)), Err(2018));
    }

    #[test]
    fn only_the_netvsc_that_would_crash_is_spared_the_call() {
        let releases = ["DPDK 22.11.1", "DPDK 23.11.0", "DPDK 23.11.1", "DPDK 23.11.2", "DPDK 23.11.10"];
        assert_eq!(releases.map(|it| can_set_mtu("net_netvsc", it)), [true, false, false, true, true]);
        assert!(can_set_mtu("net_ice", "DPDK 23.11.0"));
    }

    #[test]
    fn a_nics_rings_are_powers_of_two_within_its_limits() {
        let ice = |Descriptors { rx, tx }| Descriptors { rx: rx.clamp(64, 8160), tx: tx.clamp(64, 8160) };
        let port = |device: &str, rx_descriptors| Port {
            rx_descriptors,
            tx_descriptors: 1000,
            ..Port::new(String::new(), icefloe_config::Device::Dpdk(device.to_owned()), vec![])
        };
        assert_eq!(rings(&port("0000:3b:00.0", 8192), ice), Descriptors { rx: 4096, tx: 512 });
        assert_eq!(rings(&port("0000:3b:00.0", 3000), ice).rx, 2048);
        assert_eq!(rings(&port("net_null0", 3000), ice).rx, 3000);
    }
}
