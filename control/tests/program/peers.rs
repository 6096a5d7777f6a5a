//! memif and vhost peers that are killed in mid-stream.

use std::fs::File;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use icefloe::output::stats::Stats;
use icefloe_config::allowed_cores;

use crate::fixtures::process::{Process, wait_for};
use crate::place::Place;
use crate::running::{CSV, EXACT, RUN, get};

/// The meter's device and its peer's.
const MEMIF: [&str; 2] = [
    "net_memif0,role=server,socket=SOCKET,socket-abstract=no",
    "net_memif0,role=client,socket=SOCKET,socket-abstract=no",
];
const VHOST: [&str; 2] = ["net_vhost0,iface=SOCKET", "net_virtio_user0,path=SOCKET"];

/// Asks over a connection that stays open. The usual client and each new connection start a thread, which can wait
/// many seconds for its first turn where a worker and a peer spin on every core.
fn stats(connection: &TcpStream) -> Stats {
    serde_json::from_str(&get(connection, "/stats").1).unwrap()
}

fn survives(devices: [&str; 2], kills: usize) {
    let place = Place::new();
    let [ours, theirs] = devices.map(|it| it.replace("SOCKET", place.path("socket").to_str().unwrap()));
    let (core, other) = (allowed_cores()[0].to_string(), allowed_cores().last().unwrap());
    let settings = "[dpdk]\nhugepages = false\n[api]\nlisten = '127.0.0.1:0'";
    place.write("meter.toml", format!("{settings}\n[[port]]\ndevice = '{ours}'\n{EXACT}{CSV}"));
    // On one core, the thread that hears of the peer's end interrupts the worker, which never sleeps.
    let meter = place.start_as(&mut place.command_under(&["taskset", "-c", &core], RUN));
    let connection = meter.connect();

    // Linux can spin for a minute in reaping a process whose threads are still leaving, so that waits for the end.
    let mut killed = Vec::new();
    for _ in 0..kills {
        let before = stats(&connection).received;
        let arguments = format!(
            "--lcores 0@{other},1@{other} --no-huge -m 64 --no-shconf --no-telemetry --no-pci --vdev {theirs} \
             -- --forward-mode txonly --txonly-multi-flow --total-num-mbufs 4096 --disable-link-check --no-flush-rx"
        );
        let log = File::create(place.path("testpmd.log")).unwrap();
        let mut testpmd = Command::new("dpdk-testpmd");
        testpmd.args(arguments.split(' ')).stdin(Stdio::piped()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut peer = Process::start(&mut testpmd);
        wait_for("the peer's frames", || stats(&connection).received > before + 10_000);
        assert!(peer.0.try_wait().unwrap().is_none(), "{}", place.text("testpmd.log"));
        peer.0.kill().unwrap();
        wait_for("the link to go down", || !stats(&connection).ports[0].link_up);
        drop(peer.0.stdin.take());
        killed.push(peer);
    }
    let summary = meter.stop();
    let exported: u64 = place.rows("flows.csv").iter().map(|row| row.packets).sum();
    assert_eq!((exported, summary.metered), (summary.received, summary.received));
}

#[test]
fn a_killed_peer_costs_neither_the_process_nor_a_flow() {
    survives(MEMIF, 5);
    survives(VHOST, 5);
}

#[test]
#[ignore = "make test-peers"]
fn a_thousand_memif_peers() {
    survives(MEMIF, 1000);
}

#[test]
#[ignore = "make test-peers"]
fn a_thousand_vhost_peers() {
    survives(VHOST, 1000);
}
