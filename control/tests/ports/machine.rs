//! `icefloe check` on machines that are laid out as files.

use std::fs;
use std::path::PathBuf;

use icefloe::machine::budget::{ordinary_bytes, table_bytes};
use icefloe::machine::{Finding, Host, Severity};
use tempfile::TempDir;

use crate::config;
use crate::fixtures::assert_says;

const NIC: &str = "sys/bus/pci/devices/0000:3b:00.0";
const PAGES: &str = "hugepages/hugepages-2048kB";
const PORT: &str = "[[port]]\ndevice = '3b:00.0'\ncores = '2-3'";
const GIB: u64 = 1 << 30;

/// Its root, and its release of DPDK.
struct Machine(TempDir, &'static str);

impl Machine {
    /// Two NUMA nodes of four cores, and a NIC on the first that is ready for DPDK.
    fn healthy() -> Self {
        let machine = Self(tempfile::tempdir().unwrap(), "DPDK 24.11.6");
        machine.write("sys/devices/system/cpu/online", "0-7");
        for core in 0..8 {
            machine.write(&format!("sys/devices/system/cpu/cpu{core}/node{}", core / 4), "");
        }
        machine.write("sys/devices/system/node/node0/cpulist", "0-3");
        for place in ["sys/kernel/mm", "sys/devices/system/node/node0", "sys/devices/system/node/node1"] {
            machine.write(&format!("{place}/{PAGES}/nr_hugepages"), "512");
            machine.write(&format!("{place}/{PAGES}/free_hugepages"), "512");
        }
        machine.write(&format!("{NIC}/numa_node"), "0");
        machine.link(&format!("{NIC}/driver"), "vfio-pci");
        machine.link(&format!("{NIC}/iommu_group"), "12");
        machine.write("dev/vfio/12", "");
        machine.write("sys/module/vfio/refcnt", "1");
        machine.write("proc/meminfo", "MemTotal: 33554432 kB\nMemAvailable: 16777216 kB");
        machine.status("000001ffffffffff", "0-7");
        machine
    }

    fn place(&self, path: &str) -> PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn write(&self, path: &str, text: &str) {
        fs::write(self.place(path), format!("{text}\n")).unwrap();
    }

    fn link(&self, path: &str, name: &str) {
        fs::remove_file(self.place(path)).ok();
        std::os::unix::fs::symlink(format!("../../{name}"), self.place(path)).unwrap();
    }

    fn status(&self, capabilities: &str, cores: &str) {
        let text = format!("VmSize:\t 1048576 kB\nCapEff:\t{capabilities}\nCpus_allowed_list:\t{cores}");
        self.write("proc/self/status", &text);
    }

    fn host(&self) -> Host {
        Host::under(self.0.path()).with_dpdk(self.1, "/pmds-25.0")
    }

    fn faults(&self, text: &str) -> Vec<Finding> {
        let findings = self.host().inspect(&config(text), GIB);
        findings.into_iter().filter(|finding| finding.severity > Severity::Note).collect()
    }

    #[track_caller]
    fn assert_one(&self, text: &str, severity: Severity, parts: &[&str]) {
        let faults = self.faults(text);
        assert_eq!(faults.iter().map(|fault| fault.severity).collect::<Vec<_>>(), [severity], "{faults:#?}");
        assert_says(&faults[0], parts);
    }
}

#[test]
fn a_healthy_machine_has_no_fault() {
    assert_eq!(Machine::healthy().faults(PORT), []);
}

#[test]
fn cores_must_exist_and_be_in_the_cpuset() {
    let machine = Machine::healthy();
    machine.assert_one(&format!("{PORT}\n[control]\ncore = 8"), Severity::Problem, &["core 8", "from 0-7"]);
    machine.assert_one(&format!("{PORT}\n[control]\ncore = 2"), Severity::Warning, &["control thread"]);
    machine.write("proc/self/cgroup", "0::/pod");
    machine.write("sys/fs/cgroup/pod/cpuset.cpus.effective", "0-2");
    machine.assert_one(PORT, Severity::Problem, &["core 3", "from 0-2"]);
}

#[test]
fn an_isolated_core_is_rightly_outside_the_affinity() {
    let machine = Machine::healthy();
    machine.status("000001ffffffffff", "0-2");
    machine.assert_one(PORT, Severity::Warning, &["core 3", "affinity"]);
    machine.write("sys/devices/system/cpu/isolated", "3");
    assert_eq!(machine.faults(PORT), []);
}

#[test]
fn workers_belong_on_the_node_of_their_nic() {
    let port = "[[port]]\ndevice = '3b:00.0'\ncores = '3-5'";
    Machine::healthy().assert_one(port, Severity::Warning, &["NUMA node 0", "cores 4-5", "from 0-3"]);
}

#[test]
fn too_few_hugepages_gives_needed_free_and_a_command_that_is_enough() {
    let machine = Machine::healthy();
    machine.write(&format!("sys/kernel/mm/{PAGES}/free_hugepages"), "12");
    machine.write(&format!("sys/kernel/mm/{PAGES}/resv_hugepages"), "2");
    let parts = ["needs 77.97 MiB", "20.00 MiB are free", "echo 541 | sudo tee /sys/kernel/mm/hugepages/"];
    machine.assert_one(PORT, Severity::Warning, &parts);
    machine.assert_one(&format!("{PORT}\n[dpdk]\nhugepages = true"), Severity::Problem, &parts);
    assert_eq!(machine.faults(&format!("{PORT}\n[dpdk]\nhugepages = false")), []);
    machine.write(&format!("sys/kernel/mm/{PAGES}/free_hugepages"), "41");
    assert_eq!(machine.faults(PORT), []);
}

#[test]
fn hugepages_on_the_wrong_node_or_beyond_the_cgroup_are_noticed() {
    let machine = Machine::healthy();
    machine.write(&format!("sys/devices/system/node/node0/{PAGES}/free_hugepages"), "0");
    machine.assert_one(PORT, Severity::Warning, &["NUMA node 0", "tee /sys/devices/system/node/node0/"]);
    machine.write("proc/self/cgroup", "0::/");
    machine.write("sys/fs/cgroup/hugetlb.2MB.max", "0");
    machine.assert_one(PORT, Severity::Warning, &["0 B are free", "ordinary pages"]);
}

#[test]
fn tables_that_get_hugepages_need_no_other_memory() {
    let (machine, text) = (Machine::healthy(), format!("{PORT}\n[[meter]]\ncapacity = '100M'"));
    let ordinary = |text: &str| ordinary_bytes(&config(text), &machine.host());
    let all = table_bytes(&config(&text), 2);
    machine.write(&format!("sys/kernel/mm/{PAGES}/free_hugepages"), "4096");
    assert!((GIB..all - 3 * GIB).contains(&ordinary(&text)), "only the keys for IPv6 are left");
    assert_eq!(ordinary(&format!("{text}\n[dpdk]\nhugepages = false")), all);
    assert_eq!(ordinary(&text.replace("cores", "mbufs = '2M'\ncores")), all, "DPDK comes first");
    machine.write(&format!("sys/kernel/mm/{PAGES}/free_hugepages"), "100");
    assert_eq!(ordinary(&text), all, "no array fits");
}

#[test]
fn the_nic_must_be_there_and_have_a_driver_that_dpdk_can_use() {
    let machine = Machine::healthy();
    machine.assert_one("[[port]]\ndevice = '3c:00.0'", Severity::Problem, &["no PCI device 0000:3c:00.0"]);
    machine.link(&format!("{NIC}/driver"), "ice");
    machine.write(&format!("{NIC}/net/ens1f0"), "");
    let parts = ["kernel's ice driver", "interface = \"ens1f0\"", "--bind vfio-pci 0000:3b:00.0"];
    machine.assert_one(PORT, Severity::Problem, &parts);
    machine.link(&format!("{NIC}/driver"), "mlx5_core");
    assert_eq!(machine.faults(PORT), []);
    machine.link(&format!("{NIC}/driver"), "uio_pci_generic");
    machine.assert_one(
        &format!("{PORT}\n[dpdk]\nhugepages = false"),
        Severity::Problem,
        &["needs hugepages"],
    );
    machine.status("0", "0-7");
    machine.assert_one(PORT, Severity::Problem, &["CAP_SYS_ADMIN"]);
}

#[test]
fn vfio_needs_an_iommu_its_group_and_memory_to_lock() {
    let machine = Machine::healthy();
    machine.write("proc/self/limits", "Max locked memory         8388608      8388608      bytes");
    assert_eq!(machine.faults(PORT), []);
    machine.status("0", "0-7");
    machine.assert_one(PORT, Severity::Problem, &["8.00 MiB", "LimitMEMLOCK"]);
    machine.write("sys/kernel/iommu_groups/12/devices/0000:3b:00.1", "");
    machine.link("sys/bus/pci/devices/0000:3b:00.1/driver", "ice");
    machine.assert_one(PORT, Severity::Problem, &["0000:3b:00.1 is in the same IOMMU group"]);
    fs::remove_file(machine.place("dev/vfio/12")).unwrap();
    machine.assert_one(PORT, Severity::Problem, &["cannot open /dev/vfio/12"]);
    fs::remove_file(machine.place(&format!("{NIC}/iommu_group"))).unwrap();
    machine.assert_one(PORT, Severity::Problem, &["IOMMU", "intel_iommu=on"]);
}

#[test]
fn vfio_without_an_iommu_needs_its_file_and_two_capabilities() {
    let machine = Machine::healthy();
    fs::rename(machine.place("dev/vfio/12"), machine.place("dev/vfio/noiommu-12")).unwrap();
    assert_eq!(machine.faults(PORT), []);
    machine.status(&format!("{:x}", 1 << 21), "0-7");
    machine.assert_one(PORT, Severity::Problem, &["CAP_SYS_RAWIO"]);
    machine.status(&format!("{:x}", 1 << 17), "0-7");
    machine.assert_one(PORT, Severity::Problem, &["needs CAP_SYS_ADMIN"]);
}

#[test]
fn small_pages_must_fit_vfios_limit_from_23_07_on() {
    let (mut machine, port) = (Machine::healthy(), "[dpdk]\nhugepages = false\n[[port]]\ndevice = '3b:00.0'");
    machine.write("sys/module/vfio_iommu_type1/parameters/dma_entry_limit", "65535");
    machine.write("sys/devices/system/node/node0/cpulist", "");
    assert_eq!(machine.faults(&format!("{port}\ncores = '1-5'")), []);
    let six = format!("{port}\ncores = '1-6'");
    machine.assert_one(&six, Severity::Problem, &["dma_entry_limit", "echo 70656 |"]);
    machine.1 = "DPDK 22.11.11";
    assert_eq!(machine.faults(&six), []);
}

#[test]
fn eal_starts_on_a_node_that_has_hugepages() {
    let machine = Machine::healthy();
    assert_eq!(machine.host().cores_with_hugepages(&[5]), [5]);
    machine.write(&format!("sys/devices/system/node/node1/{PAGES}/free_hugepages"), "0");
    assert_eq!(machine.host().cores_with_hugepages(&[5]), [0]);
    assert_eq!(machine.host().cores_with_hugepages(&[1, 5]), [1, 5]);

    machine.write("proc/self/cgroup", "0::/");
    machine.write("sys/fs/cgroup/cpuset.cpus.effective", "4-7");
    let faults = machine.faults("[control]\ncore = 4\n[[port]]\ndevice = 'net_null0'\ncores = 5");
    assert_eq!(faults[0].severity, Severity::Problem);
    assert_says(&faults[0], &["no core that EAL may use", "tee /sys/devices/system/node/node1/"]);
}

#[test]
fn a_missing_plug_in_or_firmware_is_named() {
    let machine = Machine::healthy();
    let install = |driver: &str, device: u16| {
        let info = format!(r#"{{"name": "net_{driver}", "pci_ids": [[32902, {device}, 65535, 65535]]}}"#);
        machine.write(
            &format!("pmds-25.0/librte_net_{driver}.so.25"),
            &format!("ELF\0PMD_INFO_STRING= {info}\0"),
        );
    };
    machine.write(&format!("{NIC}/vendor"), "0x8086");
    machine.write(&format!("{NIC}/device"), "0x1592");
    assert_eq!(machine.faults(PORT), [], "the drivers may be linked in");
    install("i40e", 0x1572);
    machine.assert_one(PORT, Severity::Problem, &["8086:1592", "librte-net-ice25 ", "librte-net-e1000-25"]);
    install("ice", 0x1592);
    machine.assert_one(PORT, Severity::Problem, &["ice.pkg"]);
    assert_eq!(machine.faults(&PORT.replace("00.0", "00.0,safe-mode-support=1")), []);
    machine.write("lib/firmware/intel/ice/ddp/ice.pkg.xz", "");
    assert_eq!(machine.faults(PORT), []);
}

#[test]
fn a_nic_that_the_kernel_shares_keeps_its_mtu_or_more() {
    let machine = Machine::healthy();
    machine.link(&format!("{NIC}/driver"), "mlx5_core");
    let mtu =
        |keys: &str| machine.host().follow_kernel_mtus(&config(&format!("{PORT}\n{keys}"))).ports[0].mtu;
    machine.write(&format!("{NIC}/net/ens1/mtu"), "9000");
    assert_eq!([mtu(""), mtu("mtu = 1520")], [Some(9000); 2]);
    machine.write(&format!("{NIC}/net/ens1/mtu"), "1500");
    assert_eq!([mtu(""), mtu("mtu = 9000")], [Some(1500), Some(9000)]);

    let raised = format!("{PORT}\nmtu = 9000");
    machine.assert_one(&raised, Severity::Warning, &["for good"]);
    machine.status(&format!("{:x}", 1 << 13), "0-7");
    machine.assert_one(&raised, Severity::Problem, &["CAP_NET_ADMIN", "ip link set ens1 mtu 9000"]);
}

#[test]
fn only_an_azure_vf_that_has_lost_its_synthetic_nic_is_taken() {
    let (machine, bus) = (Machine::healthy(), "sys/bus/vmbus/devices");
    machine.link(&format!("{bus}/a/pci0001:00/0001:00:02.0/net/enP1s1/master"), "eth0");
    machine.write(&format!("{bus}/b/pci0002:00/0002:00:02.0/net/enP2s2/mtu"), "1500");
    machine.write(&format!("{bus}/c/net/eth0/mtu"), "1500");
    assert_eq!(machine.host().loose_azure_vfs(), ["0002:00:02.0"]);
}

#[test]
fn af_xdp_needs_its_interface_and_three_capabilities() {
    let (machine, port) = (Machine::healthy(), "[[port]]\ndevice = 'net_af_xdp0,iface=eth1'\ncores = 1");
    machine.assert_one(port, Severity::Problem, &["no interface eth1"]);
    machine.write("proc/self/net/dev", "Inter-|   Receive\n  eth1: 0 0");
    machine.status(&format!("{:x}", 1 << 21 | 1 << 13 | 1 << 12), "0-7");
    assert_eq!(machine.faults(port), []);
    machine.status(&format!("{:x}", 1u64 << 39 | 1 << 13 | 1 << 12), "0-7");
    machine.assert_one(port, Severity::Problem, &["CAP_SYS_ADMIN"]);
}

#[test]
fn an_interface_must_be_there_up_and_permitted() {
    let (machine, port) = (Machine::healthy(), "[[port]]\ninterface = 'eth1'\ncores = 1");
    machine.write("proc/self/net/dev", "Inter-|   Receive\n  eth0: 0 0");
    machine.assert_one(port, Severity::Problem, &["no interface eth1", "one of eth0"]);
    machine.write("proc/self/net/dev", "Inter-|   Receive\n  eth0: 0 0\n  eth1: 0 0");
    assert_eq!(machine.faults(port), [], "sysfs may be another namespace's");
    machine.write("sys/class/net/eth1/type", "65534");
    assert_eq!(machine.faults(port), [], "a tunnel can be metered");
    assert_eq!(machine.faults(&port.replace("eth1", "any")), []);
    let in_line = format!("{port}\nforward_to = 'eth0'\n{}", port.replace("eth1", "eth0"));
    machine.assert_one(&in_line, Severity::Problem, &["not an Ethernet interface"]);
    machine.write("sys/class/net/eth1/type", "1");
    machine.write("sys/class/net/eth1/operstate", "down");
    machine.assert_one(port, Severity::Warning, &["ip link set eth1 up"]);
    machine.write("sys/class/net/eth1/operstate", "up");
    machine.status("0", "0-7");
    machine.assert_one(port, Severity::Problem, &["CAP_NET_RAW"]);
}

#[test]
fn a_missing_capture_is_a_problem() {
    let port = "[[port]]\ndevice = 'net_pcap0,rx_pcap=absent.pcap'\ncores = 1";
    Machine::healthy().assert_one(port, Severity::Problem, &["absent.pcap: No such file"]);
}

#[test]
fn available_memory_is_the_least_of_every_limit() {
    let machine = Machine::healthy();
    assert_eq!(machine.host().available_memory(), Some(16 * GIB));
    machine.write("proc/self/limits", &format!("Max address space   {}   unlimited   bytes", 9 * GIB));
    assert_eq!(machine.host().available_memory(), Some(8 * GIB));

    machine.write("proc/self/cgroup", "4:memory:/old\n0::/slice/unit");
    machine.write("sys/fs/cgroup/slice/unit/memory.max", "max");
    machine.write("sys/fs/cgroup/slice/memory.max", &(4 * GIB).to_string());
    machine.write("sys/fs/cgroup/slice/memory.current", &(3 * GIB).to_string());
    machine.write("sys/fs/cgroup/slice/memory.stat", &format!("anon 5\ninactive_file {GIB}"));
    assert_eq!(machine.host().available_memory(), Some(2 * GIB));

    machine.write("sys/fs/cgroup/memory/old/memory.limit_in_bytes", &(GIB / 2).to_string());
    machine.assert_one(
        PORT,
        Severity::Problem,
        &["1.00 GiB of memory is needed", "512.00 MiB", "`capacity`"],
    );
}

#[test]
fn a_container_without_the_list_of_modules_is_told_so() {
    let machine = Machine::healthy();
    fs::remove_dir_all(machine.place("sys/module")).unwrap();
    machine.assert_one(PORT, Severity::Problem, &["/sys/module", "mount sysfs"]);
}
