//! WireGuard, which a guest's kernel has where the host's may not.

use crate::guest::Server;
use crate::meter::CSV;
use crate::rows;

#[test]
#[ignore = "make test-server"]
fn a_wireguard_interface_is_metered_inside_its_tunnel() {
    let guest = Server::with(&[]).boot();
    // BusyBox's `ip` has no namespaces. The far end moves into a namespace of its own, and its
    // socket stays behind on this one's loopback.
    guest.sh("load wireguard && mkdir /run && IP=/usr/bin/ip");
    guest.sh("$IP netns add far && for end in 1 2; do wg genkey >key$end && $IP link add wg$end type wireguard; done");
    for (end, other) in [(1, 2), (2, 1)] {
        let peer =
            format!("$(wg pubkey <key{other}) endpoint 127.0.0.1:500{other} allowed-ips 192.0.2.{other}");
        guest.sh(&format!("wg set wg{end} private-key key{end} listen-port 500{end} peer {peer}"));
    }
    guest.sh("$IP address add 192.0.2.1/24 dev wg1 && $IP link set wg1 up && $IP link set wg2 netns far");
    guest.sh("$IP -n far address add 192.0.2.2/24 dev wg2 && $IP -n far link set wg2 up");

    let meter = guest.meter(&format!("[[port]]\ninterface = 'wg1'\n{CSV}"));
    guest.sh("ping -c 3 -s 100 -W 60 192.0.2.2");
    meter.wait_for("the replies", |stats| stats.received >= 6);
    let flows = rows::flows(&meter.stop());
    let found: Vec<_> = flows.iter().map(|(key, counts)| (key.0.as_deref(), key.2, *counts)).collect();
    assert_eq!(found, ["192.0.2.1", "192.0.2.2"].map(|source| (Some(source), Some(1), [3, 3 * 128])));
}
