//! Without root, and without an IOMMU.

use crate::fixtures::isolated::capabilities;
use crate::guest::{Guest, Server};
use crate::meter::one_port;

const UNIT: &str = include_str!("../../../deploy/icefloe.service");
const NO_IOMMU: &str = include_str!("../../../deploy/no-iommu.conf");

/// Has the program run as another user, with the capabilities that these unit files give.
fn run_as(guest: &Guest, files: &[&str]) {
    let set = capabilities(files);
    let user = "--reuid 999 --regid 999 --clear-groups --no-new-privs";
    guest.sh(&format!(
        "AS='/usr/bin/setpriv {user} --inh-caps {set} --ambient-caps {set} --bounding-set {set}'"
    ));
}

#[test]
#[ignore = "make test-server"]
fn the_units_user_needs_only_the_vfio_group() {
    let guest = Server::with(&["e1000e"]).boot();
    let config = one_port(&guest.nics[0], "");
    run_as(&guest, &[UNIT]);
    guest.refuses(&config, &["cannot open /dev/vfio/", "chown"]);
    guest.sh("chmod 666 /dev/vfio/vfio && chgrp 999 /dev/vfio/* && chmod g+rw /dev/vfio/*");
    guest.counts(0, &config, 1500);

    run_as(&guest, &[]);
    guest.refuses(&config, &["VFIO locks", "ulimit -l"]);
}

#[test]
#[ignore = "make test-server"]
fn without_an_iommu_it_takes_hugepages_and_the_drop_in() {
    let guest = Server { iommu: false, ..Server::with(&["e1000e"]) }.boot_unbound();
    let (nic, config) = (&guest.nics[0], one_port(&guest.nics[0], ""));
    guest.refuses(&config, &["bound to no driver", "uio_pci_generic"]);
    // Debian's kernels are built without VFIO's no-IOMMU mode.
    guest.sh(&format!("load uio_pci_generic && bind {nic} uio_pci_generic"));
    guest.counts(0, &config, 1500);
    guest.refuses(&format!("[dpdk]\nhugepages = false\n{config}"), &["needs hugepages"]);

    run_as(&guest, &[UNIT]);
    guest.refuses(&config, &["CAP_SYS_ADMIN"]);
    run_as(&guest, &[UNIT, NO_IOMMU]);
    guest.refuses(&config, &["cannot open /dev/uio0", "chown"]);
    guest.sh(&format!(
        "chown 999 /dev/uio0 /sys/bus/pci/devices/{nic}/config /sys/bus/pci/devices/{nic}/resource?"
    ));
    guest.counts(0, &config, 1500);
}

#[test]
#[ignore = "make test-server"]
fn a_nic_that_a_meter_has_is_refused_to_a_second() {
    let guest = Server::with(&["e1000e"]).boot();
    let config = one_port(&guest.nics[0], "");
    let _first = guest.meter(&config);
    guest.refuses(&format!("[api]\nlisten = '127.0.0.1:0'\n{config}"), &["another process has the device"]);
}
