//! The AF_XDP example on a veth pair. Loading an XDP program takes the machine's own root.

use std::process::Command;

use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::fixtures::assert_says;
use crate::fixtures::isolated::{capabilities, in_namespace, shell, veth};
use crate::place::Place;
use crate::rows::assert_exactly;
use crate::running::RUN;
use crate::traffic::Capture;

const UNIT: &str = include_str!("../../../deploy/icefloe.service");
const DROP_IN: &str = include_str!("../../../deploy/af-xdp.conf");

/// The example on a new veth pair, with these further keys for its port.
fn example(keys: &str) -> Place {
    shell("mount -t bpf bpf /sys/fs/bpf; ip link set lo up");
    veth(["eth1", "wire0"], 1500);
    let place = Place::new();
    let example =
        include_str!("../../../config/af-xdp.toml").replace("[[port]]", &format!("[[port]]\n{keys}"));
    place.write("meter.toml", format!("[dpdk]\nhugepages = false\n{example}"));
    place
}

/// The program with only the capabilities that these unit files give.
fn limited(place: &Place, files: &[&str], args: &str) -> Command {
    place.command_under(&["setpriv", "--inh-caps=-all", "--bounding-set", &capabilities(files)], args)
}

/// Sends 900 frames of known flows to a meter that stands still meanwhile.
/// As many as its RX ring holds must be counted, and the rest reported as dropped.
fn meter(keys: &str, ring: usize) {
    let (place, capture) = (example(keys), Capture::of((0..300).cycle().take(900)));
    let held = ring.min(900);
    place.write("in.pcap", &capture.bytes);
    place.spawn(&mut limited(&place, &[UNIT, DROP_IN], "check --strict -c meter.toml")).wait().ok();
    let meter = place.start_as(&mut limited(&place, &[UNIT, DROP_IN], RUN));
    meter.signal(Signal::SIGSTOP);
    waitpid(Pid::from_raw(meter.child.0.id().try_into().unwrap()), Some(WaitPidFlag::WUNTRACED)).unwrap();
    shell(&format!("tcpreplay --quiet --topspeed --intf1 wire0 '{}'", place.path("in.pcap").display()));
    meter.signal(Signal::SIGCONT);
    meter.wait_for_frames(held as u64);
    let summary = meter.stop();
    assert_eq!((summary.received, summary.dropped), (held as u64, 900 - held as u64));
    assert_exactly(&place.rows("flows.csv"), &Capture::of((0..300).cycle().take(held)).truth);
    assert!(!shell("ip link show eth1").contains("xdp"), "the program is still attached");
    assert_says(place.text("stderr"), &["net_af_xdp"]);
}

#[test]
#[ignore = "needs root"]
fn as_root_the_example_counts_every_flow() {
    in_namespace(|| meter("", 1024));
}

#[test]
#[ignore = "needs root"]
fn as_root_a_small_ring_has_its_mbufs_and_reports_its_drops() {
    in_namespace(|| meter("rx_descriptors = 512", 512));
}

#[test]
#[ignore = "needs root"]
fn as_root_a_start_without_the_drop_in_names_the_capability_and_leaves_no_file() {
    in_namespace(|| {
        let place = example("");
        let files = [UNIT, "AmbientCapabilities=CAP_BPF CAP_NET_ADMIN"];
        place.spawn(&mut limited(&place, &files, RUN)).wait().fails(1, &["CAP_SYS_ADMIN", "drop-in"]);
        assert!(!place.path("flows.csv").exists(), "a service tries again and again");
    });
}
