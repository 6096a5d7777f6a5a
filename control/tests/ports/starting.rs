//! What starting EAL and stopping leave alone, and what it says when it cannot start.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use icefloe::runtime::Options;
use icefloe::runtime::engine::native;
use icefloe_dataplane::port::Queue;
use icefloe_dataplane::source::{Burst, Source};
use nix::sched::sched_getaffinity;
use nix::unistd::Pid;

use crate::fixtures::assert_says;
use crate::rig::{frames, isolated, isolated_under, open, poll, try_open, write_capture};

#[test]
fn the_caller_keeps_its_affinity() {
    isolated(|| {
        let before = sched_getaffinity(Pid::from_raw(0)).unwrap();
        let _open = open("[[port]]\ndevice = 'net_null0'");
        assert_eq!(sched_getaffinity(Pid::from_raw(0)).unwrap(), before);
    });
}

#[test]
fn a_running_process_has_no_file_to_leave_behind() {
    isolated(|| {
        let _open = try_open("[[port]]\ndevice = 'net_null0'").unwrap();
        assert_eq!(fs::read_dir("dpdk/rte").unwrap().count(), 0);
    });
}

/// A queue that its worker is slow to let go of, as on a busy machine.
struct Lingering {
    queue: Queue,
    _held: Arc<()>,
}

impl Source for Lingering {
    fn receive(&mut self, most: usize) -> Option<impl Burst + '_> {
        self.queue.receive(most)
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        std::thread::sleep(Duration::from_millis(500));
    }
}

#[test]
fn no_queue_keeps_its_port_open_once_the_meter_has_finished() {
    isolated(|| {
        let config = crate::config("[dpdk]\nhugepages = false\n[[port]]\ndevice = 'net_null0'");
        let held = Arc::new(());
        let source = |queue| Lingering { queue, _held: Arc::clone(&held) };
        let (_, mut controller, _) = native::launch_with(&config, Options::default(), source).unwrap();
        controller.start().unwrap();
        controller.finish().1.unwrap();
        assert_eq!(Arc::strong_count(&held), 1);
    });
}

#[test]
fn it_runs_without_root() {
    isolated_under(&["unshare", "--user"], || {
        assert!(!nix::unistd::geteuid().is_root());
        let (_ports, mut queues) = open("[[port]]\ndevice = 'net_null0'");
        assert_eq!(poll(&mut queues[0].queue, 8).len(), 8);
    });
}

#[test]
fn a_driver_is_asked_for_multiples_of_eight() {
    isolated(|| {
        let (_ports, mut queues) = open("[[port]]\ndevice = 'net_null0'");
        assert_eq!([15, 47, 256].map(|most| poll(&mut queues[0].queue, most).len()), [8, 40, 256]);
    });
}

#[test]
fn a_failed_start_gives_the_version_the_arguments_and_the_cause() {
    isolated(|| {
        let error = try_open("[[port]]\ndevice = 'net_nonesuch0'").unwrap_err();
        assert!(!error.is_usage());
        assert_says(error, &["cannot start EAL", "net_nonesuch0", "DPDK 2", "--no-pci --vdev net_nonesuch0"]);
    });
}

#[test]
fn a_want_of_memory_is_not_blamed_on_the_device() {
    isolated(|| {
        let text = "[dpdk]\nhugepages = false\neal_args = '-m 8'\n[[port]]\ndevice = 'net_null0'";
        let error = try_open(text).unwrap_err().to_string();
        assert!(error.contains("too little memory") && !error.contains("`device`"), "{error}");
    });
}

#[test]
fn eals_usage_text_stays_off_standard_output() {
    isolated(|| {
        let error = try_open("[dpdk]\neal_args = '--nonesuch'\n[[port]]\ndevice = 'net_null0'").unwrap_err();
        assert_says(error, &["cannot start EAL", "`eal_args`", "--nonesuch"]);
    });
}

#[test]
fn installed_drivers_are_known_before_the_start() {
    assert!(icefloe_dpdk::has_driver("net_pcap") && !icefloe_dpdk::has_driver("net_pca"));
}

#[test]
fn a_pci_device_that_is_not_there_is_named() {
    isolated(|| {
        let error = try_open("[[port]]\ndevice = 'fffe:fe:1f.7'").unwrap_err();
        assert_says(error, &["there is no PCI device fffe:fe:1f.7", "--allow fffe:fe:1f.7"]);
    });
}

#[test]
fn more_cores_than_queues_is_refused_with_the_reason() {
    isolated(|| {
        let error = try_open("[[port]]\ndevice = 'net_ring0'\ncores = '0-19'").unwrap_err();
        assert!(error.is_usage());
        assert_says(error, &["20 cores", "net_ring device has 16", "fewer `cores`"]);
    });
}

#[test]
fn faults_that_need_no_eal_are_found_before_it_starts() {
    isolated(|| {
        write_capture("empty.pcap", &[]);
        write_capture("raw.pcap", &frames(1, 60));
        let mut raw = fs::read("raw.pcap").unwrap();
        raw[20] = 101;
        fs::write("raw.pcap", raw).unwrap();
        fs::write("notes.txt", "This is no capture, though it is long enough.").unwrap();
        for (port, cause) in [
            ("device = 'net_pcap0,rx_pcap=absent.pcap'", "absent.pcap: No such file"),
            ("device = 'net_pcap0,rx_pcap=notes.txt'", "notes.txt"),
            ("device = 'net_pcap0,rx_pcap=raw.pcap'", "not an Ethernet capture"),
            ("device = 'net_pcap0,rx_pcap=empty.pcap,infinite_rx=1'", "no packets to loop over"),
            ("device = 'net_null0'\nmbufs = 1000", "each queue needs 5888"),
        ] {
            let error = try_open(&format!("[[port]]\n{port}")).unwrap_err();
            assert!(error.is_usage());
            assert_says(error, &[cause]);
        }
        let error = try_open("[[port]]\ninterface = 'nonesuch0'").unwrap_err();
        assert!(!error.is_usage(), "it may yet appear");
        assert_says(error, &["cannot find the interface nonesuch0"]);
        let (_ports, mut queues) = open("[[port]]\ndevice = 'net_pcap0,rx_pcap=empty.pcap'");
        assert_eq!(poll(&mut queues[0].queue, 8), []);
        assert_says(try_open("[[port]]\ndevice = 'net_null0'").unwrap_err(), &["only once"]);
    });
}

#[test]
fn too_few_hugepages_gives_the_need_and_the_command() {
    let port = "[[port]]\ndevice = 'net_null0'\nmbufs = '60M'\ncores = '0-63'";
    let error = try_open(&format!("[dpdk]\nhugepages = true\n{port}")).unwrap_err();
    assert_says(
        error,
        &["DPDK needs 9.", "TiB of hugepages", "are free", "sudo tee /sys/kernel/mm/hugepages"],
    );
}
