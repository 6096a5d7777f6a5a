//! What `icefloe run` counts.

use std::fs;

use icefloe_config::allowed_cores;
use icefloe_dataplane::capture::Captures;
use icefloe_dataplane::packet::Link;
use icefloe_dataplane::source::{Burst, Source};

use crate::fixtures::assert_says;
use crate::place::{Place, public_captures};
use crate::rows::{self, Flows, Row, assert_add_up, assert_exactly};
use crate::running::{CSV, EXACT, PORT};
use crate::traffic::Capture;

/// The root mean square of the relative errors of packets and of bytes.
fn errors(rows: &[Row], truth: &Flows) -> [f64; 2] {
    let found = rows::flows(rows);
    assert!(found.keys().eq(truth.keys()), "{} flows in place of {}", found.len(), truth.len());
    [0, 1].map(|count| {
        let squares =
            truth.iter().map(|(key, its)| (found[key][count] as f64 / its[count] as f64 - 1.0).powi(2));
        (squares.sum::<f64>() / truth.len() as f64).sqrt()
    })
}

#[test]
fn twenty_thousand_flows_are_within_one_percent_with_ice_and_right_with_exact() {
    let capture = Capture::heavy_tailed();
    let place = Place::with(&capture, &[PORT, CSV]);
    let summary = place.meter(400_000);
    assert_eq!(
        (summary.received, summary.metered, summary.flows, summary.dropped),
        (400_000, 400_000, 20_000, 0)
    );
    let errors = errors(&place.rows("flows.csv"), &capture.truth);
    assert!(errors.iter().all(|&error| error < 0.01), "{errors:?}");

    place.configure(&[PORT, EXACT, "[[export]]\nto = 'exact.json'"]);
    place.meter(400_000);
    assert_exactly(&place.rows("exact.json"), &capture.truth);
}

#[test]
fn a_port_and_read_make_the_same_estimates_of_a_capture_with_one_seed() {
    // `read` also ends a burst where its buffer does. This fits into one, and needs no epoch.
    let mut capture = Capture::empty();
    for (flow, length) in (0..41).cycle().zip([9000, 1500, 8000].into_iter().cycle()).take(1000) {
        capture.packet(flow, length, std::time::Duration::ZERO);
    }
    let meter = "[[meter]]\ncapacity = 1000\nexact_flows = 0";
    let place = Place::with(&capture, &[PORT, meter, CSV]);
    place.meter(capture.frames);
    let on_the_port = rows::flows(&place.rows("flows.csv"));
    place.configure(&[meter]);
    assert_eq!(
        on_the_port,
        rows::flows(&place.icefloe("read in.pcap -c meter.toml --format csv").ok().rows())
    );
    assert!(
        on_the_port.keys().eq(capture.truth.keys()) && on_the_port != capture.truth,
        "nothing was estimated"
    );
}

#[test]
fn heavy_flows_cause_epochs_and_the_estimates_still_add_up() {
    let capture = Capture::heavy_tailed();
    for exact_flows in ["", "exact_flows = 0"] {
        let meter = "[[meter]]\ncounters = 'ice-packets'\ninitial_step = 0.0001";
        let place = Place::with(&capture, &[PORT, meter, exact_flows, CSV]);
        let meter = place.start();
        meter.wait_for("an epoch", |stats| stats.received == 400_000 && stats.global_upscales > 0);
        meter.stop();

        let rows = place.rows("flows.csv");
        let total: u64 = rows.iter().map(|row| row.packets).sum();
        // Each estimate is also rounded to a whole number, which is off by a half at most.
        let variance = |row: &Row| (row.packets as f64 * row.packets_error).powi(2) + 0.25;
        let error = rows.iter().filter(|row| row.packets_error > 0.0).map(variance).sum::<f64>().sqrt();
        assert!(total.abs_diff(400_000) as f64 <= 5.0 * error && error < 20_000.0, "{total} ± {error}");
        assert_eq!((rows.len(), rows[0].bytes), (20_000, None));
    }
}

#[test]
fn two_ports_and_three_workers_count_each_frame_once() {
    let cores = allowed_cores();
    assert!(cores.len() >= 2, "it needs two cores");
    let parts = [0..3000, 2000..4000, 3500..4500];
    let ports = format!(
        "[[port]]\nname = 'two'\ndevice = 'net_pcap0,rx_pcap=0.pcap,rx_pcap=1.pcap'\ncores = {:?}\n\
         [[port]]\nname = 'one'\ndevice = 'net_pcap1,rx_pcap=2.pcap'\ncores = {}",
        &cores[..2],
        cores[1]
    );
    let place = Place::new();
    place.configure(&[&ports, EXACT, CSV]);
    for (index, part) in parts.iter().enumerate() {
        place.write(&format!("{index}.pcap"), Capture::of(part.clone()).bytes);
    }
    let summary = place.meter(6000);
    assert_eq!(summary.workers.iter().map(|worker| worker.received).collect::<Vec<_>>(), [3000, 2000, 1000]);
    let ports: Vec<_> =
        summary.ports.iter().map(|port| (&*port.name, port.received, port.received_bytes)).collect();
    assert_eq!(ports, [("two", 5000, 300_000), ("one", 1000, 60_000)]);
    assert_add_up(&place.rows("flows.csv"), &Capture::of(parts.into_iter().flatten()).truth);
}

#[test]
fn ten_times_capacity_leaves_every_packet_in_a_record_and_the_large_flow_in_place() {
    let capture = Capture::of((1..=100_000).flat_map(|flow| [0, flow]));
    for counters in ["counters = 'exact'", "counters = 'ice'"] {
        let place = Place::with(&capture, &[PORT, "[[meter]]\ncapacity = 10_000", counters, CSV]);
        let summary = place.meter(capture.frames);
        assert!(summary.meters[0].early_exports > 80_000);
        assert_exactly(&place.rows("flows.csv"), &capture.truth);
    }
}

#[test]
fn flows_expire_on_a_quiet_link() {
    let capture = Capture::of(0..10);
    let place = Place::with(&capture, &[PORT, "[[meter]]\nidle_timeout = '200ms'", "[[export]]\nto = '-'"]);
    let meter = place.start();
    meter.wait_for("the flows", |stats| stats.exports[0].sent == 10 && stats.meters[0].held == 0);
    let rows = place.rows("stdout");
    assert_exactly(&rows, &capture.truth);
    assert!(rows.iter().all(|row| row.end == "idle"));
    assert_eq!(meter.stop().exports[0].sent, 10);
}

#[test]
fn a_port_whose_frames_are_nearly_all_skipped_is_warned_of_once() {
    let place = Place::with(&Capture::of(0..5).with_arp(995), &[PORT, EXACT]);
    let mut meter = place.start();
    meter.wait_for_log("only 5 of 1000 frames");
    assert_eq!(meter.stop().skipped["not_ip"], 995);
    assert_eq!(place.text("stderr").matches("`not_ip`").count(), 1);
}

#[test]
fn several_meters_see_the_same_packets_and_have_their_own_exports() {
    let capture = Capture::of((0..600).cycle().take(1800));
    let meters = "[[meter]]\nname = 'nets'\nkey = 'source'\nipv4_prefix = 24\ncounters = 'exact'\ncapacity = 100\n\
                  [[meter]]\nname = 'hosts'\nkey = 'source'\nprefixes = '10.0.1.0/24'\n\
                  [[meter]]\nname = 'services'\nkey = 'service-port'\ncounters = 'exact'\n\
                  [[export]]\nto = 'sums.csv'\nmeters = ['nets', 'hosts', 'services']";
    let place = Place::with(&capture, &[PORT, EXACT, meters, CSV, "meters = 'flows'"]);
    place.meter(1800);
    assert_exactly(&place.rows("flows.csv"), &capture.truth);

    let sums = place.rows("sums.csv");
    let of = |meter: &str| {
        let its = sums.iter().filter(|row| row.meter == meter);
        let mut its: Vec<_> = its.map(|row| (row.src.as_deref().unwrap_or(""), row.packets)).collect();
        its.sort_unstable();
        its
    };
    assert_eq!(of("nets"), [("10.0.0.0", 768), ("10.0.1.0", 768), ("10.0.2.0", 264)]);
    assert_eq!(of("services"), [("", 1800)]);
    assert_eq!(of("hosts").len(), 256);
    assert!(of("hosts").iter().all(|(host, packets)| host.starts_with("10.0.1.") && *packets == 3));
}

/// Each frame with its link type.
fn frames(capture: &std::path::Path) -> Vec<(Link, Vec<u8>)> {
    let (mut captures, mut frames) = (Captures::open(&[capture.to_owned()]).unwrap(), Vec::new());
    while let Some(burst) = captures.receive(64) {
        frames.extend(burst.frames().map(|frame| (frame.link, frame.data.to_vec())));
    }
    frames
}

#[test]
fn in_line_every_frame_leaves_whether_or_not_it_is_metered() {
    let capture = Capture::of(0..500).with_arp(20);
    let out = "forward_to = 'out'\n[[port]]\nname = 'out'\ndevice = 'net_pcap1,tx_pcap=out.pcap'";
    let core = format!("cores = {}", allowed_cores()[0]);
    let place = Place::with(&capture, &[PORT, &core, out, &core, EXACT, CSV]);
    let port = place.meter(520).ports.remove(0);
    assert_eq!((port.forwarded, port.transmit_dropped, port.mbufs_in_use), (520, 0, 0));
    assert_eq!(frames(&place.path("out.pcap")), frames(&place.path("in.pcap")));
    assert_exactly(&place.rows("flows.csv"), &capture.truth);
}

#[test]
#[ignore = "needs ICEFLOE_SHARED"]
fn shared_ethernet_captures_give_exactly_their_flows() {
    // libpcap reads neither a compressed file nor interfaces of different snapshot lengths.
    let unreadable = ["gzip-ipv4-http.pcap.gz", "ng-big-endian-tsresol.pcapng"];
    for (capture, flows) in public_captures() {
        let frames = frames(&capture);
        if frames.iter().any(|(link, _)| *link != Link::Ethernet)
            || unreadable.iter().any(|name| capture.ends_with(name))
        {
            continue;
        }
        println!("{}", capture.display());
        let place = Place::new();
        fs::copy(&capture, place.path("in.pcap")).unwrap();
        place.configure(&[PORT, "rx_descriptors = 256", EXACT, CSV]);
        assert_eq!(place.meter(frames.len() as u64).received, frames.len() as u64);
        assert_exactly(
            &place.rows("flows.csv"),
            &rows::flows(&rows::parse(&fs::read_to_string(flows).unwrap())),
        );
    }
}

#[test]
fn a_capture_that_the_driver_cannot_open_is_named() {
    let place = Place::with(&Capture::empty(), &[PORT, EXACT, CSV]);
    place.write("in.pcap", "this is no capture, whatever its name may say");
    let ended = place.icefloe(crate::running::RUN);
    assert!(matches!(ended.status, Some(1 | 2)), "{ended:?}");
    assert_says(&ended.stderr, &["error: ", "in.pcap"]);
    assert!(!place.path("flows.csv").exists());
}
