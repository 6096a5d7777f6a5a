//! Any bytes as a frame. Two bytes give the link type as a capture file would, and a third how much was not
//! captured.

#![no_main]

use std::cell::{Cell, RefCell};
use std::time::Duration;

use icefloe_config::{Dataplane, Tunnel};
use icefloe_dataplane::Time;
use icefloe_dataplane::packet::{Link, Packet, Packets, Parser, Skip};
use icefloe_dataplane::source::{Burst, Frame};
use icefloe_dataplane::tally::WorkerTally;

thread_local! {
    /// Kept between inputs, so that fragments and copies meet tables that are in use.
    static PARSERS: RefCell<[Parser; 4]> = RefCell::new(parsers());
    /// Leaps, so that each frame begins a run of the sample.
    static RECEIVED: Cell<u64> = const { Cell::new(0) };
}

/// With tunnels closed, with all open, one that samples, and one that filters and removes duplicates.
fn parsers() -> [Parser; 4] {
    let sampling = Dataplane { seed: Some(1), ..Dataplane::default() };
    let choosy = Dataplane {
        tunnels: Tunnel::ALL.to_vec(),
        filter: "not tcp[100] = 1 and not port 22".parse().ok(),
        duplicate_window: Some(Duration::from_millis(1)),
        ..sampling.clone()
    };
    [
        Parser::new(&[]),
        Parser::new(&Tunnel::ALL),
        Parser::from_config(&sampling),
        Parser::from_config(&choosy),
    ]
}

fn read(parse: impl FnOnce(&mut Packet) -> Result<(), Skip>) -> Result<Packet, Skip> {
    let mut packet = Packet::default();
    parse(&mut packet).map(|()| packet)
}

/// A frame so often that its shape is learnt, and then read with every other that is remembered.
struct Repeated<'a>(Frame<'a>);

impl Burst for Repeated<'_> {
    fn frames(&self) -> impl ExactSizeIterator<Item = Frame<'_>> {
        std::iter::repeat_n(self.0, 33)
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [low, high, uncaptured, data @ ..] = input else { return };
    let wire_len = u32::try_from(data.len()).unwrap() + u32::from(*uncaptured).pow(3);
    let link = Link::from_link_type(u16::from_le_bytes([*low, *high]));
    let frame = Frame { link, ..Frame::ethernet(data, wire_len) };
    PARSERS.with_borrow_mut(|[closed, open, sampling, choosy]| {
        let [outer, inner] =
            [&mut *closed, &mut *open].map(|parser| read(|packet| parser.parse(&frame, packet)));
        if inner != Err(Skip::TunnelFragment) {
            assert_eq!(outer.err(), inner.err(), "opening tunnels changed whether a frame counts");
        }
        for packet in [outer, inner].into_iter().flatten() {
            assert!(packet.bytes >= if packet.key.is_ipv6() { 40 } else { 20 });
            assert!(packet.tcp_flags == 0 || packet.key.proto() == 6);
            assert!(!packet.key.is_other() && packet.key.port() == 0);
        }

        for (parser, walked) in [(closed, outer), (open, inner)] {
            let mut packets = Packets::new();
            parser.parse_all::<false>(&Repeated(frame), &mut packets, &mut WorkerTally::default());
            assert_eq!((!packets.is_empty()).then(|| packets.get(packets.len() - 1)), walked.ok());
        }

        RECEIVED.set(RECEIVED.get() + (1 << 21));
        assert!(sampling.inspects(RECEIVED.get()));
        assert_eq!(read(|packet| sampling.inspect(&frame, Time(0), packet)), outer);

        if read(|packet| choosy.inspect(&frame, Time(0), packet)).is_ok() {
            assert_eq!(read(|packet| choosy.inspect(&frame, Time(0), packet)), Err(Skip::Duplicate));
        }
    });
});
