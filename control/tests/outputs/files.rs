//! Files, FIFOs and devices as destinations.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use icefloe::output::export::Exports;
use icefloe_config::{Export, Format, Meter};
use nix::sys::stat::Mode;
use tempfile::TempDir;

use crate::collectors::{Tshark, csv_rows};
use crate::fixtures::isolated::{in_namespace, shell};
use crate::fixtures::process::{Process, wait_for};
use crate::samples::{export_all, records, start, to_file, wait_until};

/// The finished files and the hidden ones.
fn list(directory: &Path) -> (Vec<PathBuf>, Vec<PathBuf>) {
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().partition(|path| !path.file_name().unwrap().to_str().unwrap().starts_with('.'))
}

#[test]
fn a_file_appears_whole_and_is_never_overwritten() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("flows.csv");
    let export = [to_file(Format::Csv, &path)];
    let first = start(&export);
    first.offer(0, 0, &records(10));
    wait_until(&first, |stats| stats.sent == 10);
    assert!(!path.exists());
    first.finish();

    // As after SIGKILL, nothing ends this one's file.
    let killed = start(&export);
    killed.offer(0, 0, &records(20));
    wait_until(&killed, |stats| stats.sent == 20);
    export_all(&export, &records(30));

    let (finished, hidden) = list(directory.path());
    assert_eq!(finished, [directory.path().join("flows.1.csv"), path]);
    assert_eq!([&finished[1..], &hidden, &finished[..1]].map(|paths| csv_rows(paths).len()), [10, 20, 30]);
}

#[test]
fn every_rotated_file_stands_alone() {
    for (format, name) in [(Format::Csv, "flows.csv"), (Format::Ipfix, "flows.ipfix")] {
        let directory = TempDir::new().unwrap();
        let export = to_file(format, &directory.path().join(name));
        let exports = start(&[Export { rotate: Some(Duration::from_secs(1)), ..export }]);
        exports.offer(0, 0, &records(100));
        wait_until(&exports, |stats| stats.sent == 100);
        let before = list(directory.path()).0.len();
        wait_for("a rotation with no traffic", || list(directory.path()).0.len() > before);
        exports.offer(0, 0, &records(50));
        exports.finish();

        let (finished, hidden) = list(directory.path());
        let count = |path: &PathBuf| match format {
            Format::Csv => csv_rows(&[path]).len(),
            _ => Tshark::read(path).rows().len(),
        };
        assert_eq!(finished.iter().map(count).filter(|&rows| rows > 0).collect::<Vec<_>>(), [100, 50]);
        assert_eq!(finished[0].file_stem().unwrap().len(), "flows-20260102T030405Z".len());
        assert!(hidden.is_empty());
    }
}

#[test]
fn an_unwritable_path_is_refused_with_its_remedy() {
    let directory = TempDir::new().unwrap();
    let good = to_file(Format::Csv, &directory.path().join("good.csv"));
    let cases = [
        (directory.path().join("no/flows.csv"), "create its directory"),
        (directory.path().into(), "file's name"),
    ];
    for (path, remedy) in cases {
        let exports = [good.clone(), to_file(Format::Csv, &path)];
        let error = Exports::start(&exports, &[Meter::default()]).unwrap_err().to_string();
        assert!(error.contains(path.to_str().unwrap()) && error.contains(remedy), "{error}");
    }
    assert_eq!(list(directory.path()), (vec![], vec![]));
}

#[test]
fn a_read_only_directory_is_refused_with_the_units_own() {
    in_namespace(|| {
        shell("mount -t tmpfs -o ro tmpfs /mnt");
        let exports = [to_file(Format::Csv, Path::new("/mnt/flows.csv"))];
        let error = Exports::start(&exports, &[Meter::default()]).unwrap_err().to_string();
        assert!(error.contains("read-only") && error.contains("/var/lib/icefloe"), "{error}");
    });
}

#[test]
fn fifos_and_devices_are_written_in_place() {
    let directory = TempDir::new().unwrap();
    let fifo = directory.path().join("fifo");
    nix::unistd::mkfifo(&fifo, Mode::S_IRWXU).unwrap();
    let exports = start(&[to_file(Format::Csv, &fifo)]);
    exports.offer(0, 0, &records(5000));
    wait_until(&exports, |stats| stats.errors > 0);
    thread::scope(|scope| {
        let reader = scope.spawn(|| csv_rows(&[&fifo]).len());
        wait_until(&exports, |stats| stats.sent == 5000);
        exports.finish();
        assert_eq!(reader.join().unwrap(), 5000);
    });
    assert!(fifo.metadata().unwrap().file_type().is_fifo());
    export_all(&[to_file(Format::Json, Path::new("/dev/null"))], &records(10));
}

#[test]
fn a_full_disk_leaves_whole_rows_and_writing_resumes() {
    // A small disk in a mount namespace of its own, which lasts as long as `cat` does.
    let directory = TempDir::new().unwrap();
    let mut command = Command::new("unshare");
    command.args(["-Urm", "sh", "-c", "mount -t tmpfs -o size=1m tmpfs \"$0\" && echo mounted && exec cat"]);
    let mut holder =
        Process::start(command.arg(directory.path()).stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mounted = BufReader::new(holder.0.stdout.take().unwrap()).lines().next();
    assert!(mounted.is_some(), "this needs user namespaces: allow them, or run it as root");
    let disk = PathBuf::from(format!("/proc/{}/root{}", holder.0.id(), directory.path().display()));
    fs::write(disk.join("filler"), vec![0; 800_000]).unwrap();

    let exports = start(&[to_file(Format::Csv, &disk.join("flows.csv"))]);
    exports.offer(0, 0, &records(5000));
    wait_until(&exports, |stats| stats.errors > 0);
    let stats = exports.monitor().stats().remove(0);
    assert!(stats.sent > 0 && stats.queued > 0 && stats.sent + stats.queued == 5000, "{stats:?}");
    wait_for("only whole rows", || {
        let text = fs::read_to_string(&list(&disk).1[0]).unwrap();
        text.ends_with('\n') && text.lines().count() as u64 == 1 + stats.sent
    });

    fs::remove_file(disk.join("filler")).unwrap();
    wait_until(&exports, |stats| stats.sent == 5000);
    exports.finish();
    let mut rows = csv_rows(&[disk.join("flows.csv")]);
    assert_eq!(rows.len(), 5000);
    rows.dedup();
    assert_eq!(rows.len(), 5000);
}
