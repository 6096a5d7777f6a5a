//! `icefloe run` in the background.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use icefloe::cli::client::Client;
use icefloe::output::stats::Stats;
use nix::sys::signal::Signal;

use crate::fixtures::process::{PATIENCE, wait_for};
use crate::place::{Ended, Place, Process};
use crate::traffic::Capture;

pub const RUN: &str = "run -c meter.toml --summary summary.json";

/// Lets many meters share a machine.
pub const MODEST: &str =
    "[dpdk]\nhugepages = false\n[api]\nlisten = '127.0.0.1:0'\n[dataplane]\nidle_sleep = '1ms'\nseed = 1\n";

pub const PORT: &str = "[[port]]\ndevice = 'net_pcap0,rx_pcap=in.pcap'\n";
pub const LOOPING_PORT: &str = "[[port]]\ndevice = 'net_pcap0,rx_pcap=in.pcap,infinite_rx=1'\n";
pub const EXACT: &str = "[[meter]]\ncounters = 'exact'\ncapacity = '50k'\n";
pub const CSV: &str = "[[export]]\nto = 'flows.csv'\n";

/// The head and the body of the answer to a request. The connection stays open.
pub fn get(mut connection: &TcpStream, route: &str) -> (String, String) {
    connection.write_all(format!("GET {route} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
    let mut answer = BufReader::new(connection);
    let head: Vec<_> =
        answer.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = |line: &String| line.to_lowercase().strip_prefix("content-length: ")?.parse::<u64>().ok();
    let body = std::io::read_to_string(answer.take(head.iter().filter_map(length).sum())).unwrap();
    (head.join("\n") + "\n\n", body)
}

impl Place {
    /// Writes a modest `meter.toml` with these tables.
    pub fn configure(&self, tables: &[&str]) {
        self.write("meter.toml", MODEST.to_owned() + &tables.join("\n"));
    }

    pub fn with(capture: &Capture, tables: &[&str]) -> Self {
        let place = Self::new();
        place.write("in.pcap", &capture.bytes);
        place.configure(tables);
        place
    }

    /// Starts the meter, and returns once it is metering.
    pub fn start(&self) -> Process<'_> {
        self.start_as(&mut self.command(RUN))
    }

    pub fn start_as(&self, command: &mut Command) -> Process<'_> {
        let mut meter = self.spawn(command);
        meter.wait_for_log("metering");
        meter
    }

    /// Runs the meter until it has received so many frames, and gives its summary.
    pub fn meter(&self, frames: u64) -> Stats {
        let meter = self.start();
        meter.wait_for_frames(frames);
        meter.stop()
    }
}

impl Process<'_> {
    pub fn log(&self) -> String {
        self.place.text("stderr")
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, part: &str) {
        wait_for(part, || {
            let (ended, found) = (self.child.0.try_wait().unwrap(), self.log().contains(part));
            assert!(found || ended.is_none(), "it ended before it said {part:?}");
            found
        });
    }

    pub fn client(&self) -> Client {
        let log = self.log();
        let address = log.split_once("http://").unwrap().1.split(['\n', '"']).next().unwrap();
        Client::new(address, None)
    }

    pub fn connect(&self) -> TcpStream {
        let connection = TcpStream::connect(self.client().address()).unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection
    }

    /// The whole HTTP response.
    pub fn get(&self, route: &str) -> String {
        let (head, body) = get(&self.connect(), route);
        head + &body
    }

    pub fn stats(&self) -> Stats {
        self.client().stats().unwrap()
    }

    #[track_caller]
    pub fn wait_for(&self, what: &str, has_come: impl Fn(&Stats) -> bool) {
        let client = self.client();
        wait_for(what, || has_come(&client.stats().unwrap()));
    }

    #[track_caller]
    pub fn wait_for_frames(&self, frames: u64) {
        self.wait_for("the frames", |stats| stats.received >= frames);
    }

    pub fn end_by(self, signal: Signal) -> Ended {
        self.signal(signal);
        self.wait()
    }

    /// Ends it well, and gives its summary.
    #[track_caller]
    pub fn stop(self) -> Stats {
        let place = self.place;
        self.end_by(Signal::SIGTERM).ok();
        let summary = place.summary();
        assert_eq!(summary.received, summary.metered + summary.skipped.values().sum::<u64>());
        summary
    }
}
