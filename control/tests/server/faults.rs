//! Links that fail, devices that go, and ports that get no frames or unequal shares.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use crate::fixtures::assert_says;
use crate::guest::{Guest, Server};
use crate::meter::{Meter, assert_flows, one_port};
use crate::rows::{self, Row};
use crate::wire::{Traffic, Wire};

/// Does `job` while noise goes down the wire, 400 frames a second.
fn under_noise<T>(wire: &Wire, job: impl FnOnce() -> T) -> T {
    let (done, traffic) = (AtomicBool::new(false), noise());
    thread::scope(|scope| {
        scope.spawn(|| {
            // The count ends it too, should the job panic.
            for _ in (0..2000).take_while(|_| !done.load(Ordering::Relaxed)) {
                let Ok(()) = wire.try_send(&traffic.frames) else { break };
                thread::sleep(Duration::from_millis(50));
            }
        });
        let result = job();
        done.store(true, Ordering::Relaxed);
        result
    })
}

/// Twenty frames of one flow that no other traffic has.
fn noise() -> Traffic {
    Traffic::of([(1000, 100); 20])
}

/// Waits for a fault to be in the metrics, and gives the health check's answer.
#[track_caller]
fn shows(meter: &Meter<'_>, fault: &str) -> (u16, String) {
    let series = format!("icefloe_port_fault{{port=\"nic\",fault=\"{fault}\"}} 1");
    meter.wait(fault, || meter.get("/metrics").1.contains(&series));
    meter.wait("the health check", || fault == "skewed" || meter.get("/health").0 != 200);
    meter.get("/health")
}

/// Asserts that a meter whose device has gone says so, exports every flow, and exits with status 1.
#[track_caller]
fn assert_gives_up(guest: &Guest, meter: Meter<'_>, fault: &str, traffic: &Traffic) {
    let (status, problems) = shows(&meter, fault);
    assert_eq!(status, 503);
    let (status, summary) = meter.ended();
    assert_eq!(status, 1);
    [problems, guest.text("log")].iter().for_each(|text| assert_says(text, &[&format!("was {fault}")]));
    let rows = rows::parse(&guest.text("flows.csv"));
    assert_eq!(rows.iter().map(|row| row.packets).sum::<u64>(), summary.received);
    let known: Vec<Row> = rows.into_iter().filter(|row| !noise().truth.contains_key(&row.key())).collect();
    assert_flows(&known, &traffic.truth);
}

const EXACT: &str =
    "[[meter]]\ncounters = 'exact'\ncapacity = '10k'\nidle_timeout = 'never'\nactive_timeout = 'never'";

#[test]
#[ignore = "make test-server"]
fn the_link_flaps_and_the_nic_is_unplugged_under_traffic() {
    let guest = Server::with(&["e1000e"]).boot();
    let (wire, traffic) = (Wire::to(&guest, 0), Traffic::mixed(0, 1500));
    let meter = guest.meter(&one_port(&guest.nics[0], EXACT));
    meter.feed(&wire, &traffic.frames[..5000]);
    under_noise(&wire, || {
        guest.qemu("set_link nic0 off");
        meter.wait_for("the link to go down", |stats| !stats.ports[0].link_up);
        guest.qemu("set_link nic0 on");
        meter.wait_for("the link to come up", |stats| stats.ports[0].link_up);
    });
    assert_says(guest.text("log"), &["link down"]);
    assert_eq!(meter.get("/health").0, 200);
    meter.feed(&wire, &traffic.frames[5000..]);
    // The noise may have counted towards those.
    let before = meter.stats().received;
    under_noise(&wire, || {
        meter.wait_for("more noise", |stats| stats.received > before + 1000);
        guest.qemu("device_del nic0");
        assert_gives_up(&guest, meter, "removed", &traffic);
    });
    guest.refuses(&one_port(&guest.nics[0], ""), &[&guest.nics[0]]);
}

#[test]
#[ignore = "make test-server"]
fn a_nic_on_uio_is_unplugged_without_notice() {
    let guest = Server { iommu: false, ..Server::with(&["e1000e"]) }.boot_unbound();
    guest.sh(&format!("load uio_pci_generic && bind {} uio_pci_generic", guest.nics[0]));
    let (wire, traffic) = (Wire::to(&guest, 0), Traffic::mixed(0, 1500));
    let meter = guest.meter(&one_port(&guest.nics[0], EXACT));
    meter.feed(&wire, &traffic.frames);
    guest.qemu("device_del nic0");
    assert_gives_up(&guest, meter, "removed", &traffic);
}

#[test]
#[ignore = "make test-server"]
fn a_nic_that_puts_all_frames_into_one_queue_is_skewed_but_healthy() {
    // QEMU's vmxnet3 takes an RSS key, and does not use it.
    let guest = Server::with(&["vmxnet3"]).boot();
    let (wire, traffic) = (Wire::to(&guest, 0), Traffic::mixed(0, 1500));
    let meter = guest.meter(&one_port(&guest.nics[0], "cores = '1-2'"));
    meter.feed(&wire, &traffic.frames);
    assert_eq!(shows(&meter, "skewed").0, 200);
    assert_says(guest.text("log"), &["one worker gets nearly all"]);
    assert_flows(&meter.stop(), &traffic.truth);
}

#[test]
#[ignore = "make test-server"]
fn a_nic_that_has_skipped_a_descriptor_is_deaf() {
    /// The register with the RX ring's head. Once it is past the first descriptor, the driver waits there for ever.
    const RDH: u32 = 0x2810;
    let guest = Server { kernel: "hugepages=256 iomem=relaxed", ..Server::with(&["e1000e"]) }.boot();
    let (wire, nic) = (Wire::to(&guest, 0), &guest.nics[0]);
    // QEMU's NIC counts frames only until its ring is full.
    let meter = guest.meter(&one_port(nic, "rx_descriptors = 4096"));
    assert_eq!(meter.get("/health").0, 200);
    guest.sh(&format!("read bar _ </sys/bus/pci/devices/{nic}/resource && devmem $((bar + {RDH})) 32 1"));
    let (status, problems) = under_noise(&wire, || shows(&meter, "deaf"));
    assert_eq!(status, 503);
    [problems, guest.text("log")].iter().for_each(|text| assert_says(text, &["is deaf"]));
}
