//! A shape must read a frame exactly as the walk does.

use icefloe_config::{HeaderField, Meter, Tunnel};
use icefloe_estimator::Random;

use super::chunk::Chunk;
use super::{Link, Packet, Packets, Parser};
use crate::Time;
use crate::cpu::Simd;
use crate::source::{Burst, Frame};
use crate::tally::WorkerTally;

/// Headers from the first EtherType to the IP header, in hex. `..` is any byte, `T` the EtherType of the
/// IP version and `P` its PPP protocol, `M` two MAC addresses, and `4:` or `6:` an outer IP header of
/// this protocol.
const SHAPES: [&str; 19] = [
    "T",
    "8100 .... T",
    "88a8 .... 8100 .... T",
    "8847 ....01..",
    "8100 .... 8847 ....00.. ....01..",
    "8864 1100 ........ P",
    "4:11 ....12b5........ 08...... ........ M T",
    "8100 .... 6:11 ....12b5........ 08...... ........ M 8100 .... T",
    "4:11 ....17c1........ 01..6558 ........ ........ M T",
    "4:11 ....0868........ 30ff.... ........",
    "4:11 ....0868........ 32ff.... ........ ........",
    "6:11 ....0868........ 34ff.... ........ ......85 01....00",
    "4:2f 100088be ........ ................ M T",
    "4:2f 100022eb ........ .................... 0000 M 8100 .... T",
    "4:2f 100022eb ........ .................... 0001 ................ M T",
    "4:2f 0000 T",
    "4:2f 2000 T ........",
    "6:2f 30006558 ................ M T",
    "8864 1100 ........ 0021 4!11 ....12b5........ 08...... ........ M T",
];

fn pick(random: &mut Random, below: usize) -> usize {
    (random.bits() >> 32) as usize % below
}

fn ip_header(is_ipv6: bool, proto: &str) -> String {
    match is_ipv6 {
        false => format!("45.. .... .... 4000 ..{proto} {}", "..".repeat(10)),
        true => format!("6a...... .... {proto}.. {}", "..".repeat(32)),
    }
}

/// A well-formed frame of this shape.
fn frame(shape: &str, is_ipv6: bool, random: &mut Random) -> Vec<u8> {
    let inner = format!("{}!{}", if is_ipv6 { 6 } else { 4 }, ["06", "11"][pick(random, 2)]);
    let payload = "..".repeat(8 + pick(random, 40));
    let (mut bytes, mut headers) = (Vec::new(), Vec::new());
    for part in ["M"].into_iter().chain(shape.split(' ')).chain([&*inner, &*payload]) {
        let hex = match (part, part.split_once([':', '!'])) {
            ("M", _) => "..".repeat(12),
            ("T", _) => if is_ipv6 { "86dd" } else { "0800" }.to_owned(),
            ("P", _) => if is_ipv6 { "0057" } else { "0021" }.to_owned(),
            (_, Some((version, proto))) => {
                bytes.extend(
                    part.contains(':')
                        .then_some(if version == "6" { [0x86, 0xdd] } else { [8, 0] })
                        .iter()
                        .flatten(),
                );
                headers.push((bytes.len(), version == "6"));
                ip_header(version == "6", proto).replace(' ', "")
            }
            _ => part.to_owned(),
        };
        let byte =
            |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap_or_else(|_| random.bits().to_le_bytes()[0]);
        bytes.extend((0..hex.len()).step_by(2).map(byte));
    }
    for (start, is_ipv6) in headers {
        let (at, len) =
            if is_ipv6 { (start + 4, bytes.len() - start - 40) } else { (start + 2, bytes.len() - start) };
        bytes[at..at + 2].copy_from_slice(&u16::try_from(len).unwrap().to_be_bytes());
    }
    bytes
}

/// Often leaves a frame alone, and else takes it to the other side of some condition.
fn damage(frame: &mut Vec<u8>, random: &mut Random) {
    let at = 12 + pick(random, frame.len() - 14);
    match pick(random, 8) {
        0 | 1 => frame[at] ^= 1 << pick(random, 8),
        2 => frame[at..at + 2].copy_from_slice(&[[0, 0], [0x08, 0], [0x12, 0xb5], [0, 33]][pick(random, 4)]),
        3 => frame.truncate(at),
        4 => frame.resize(frame.len() + 60 + pick(random, 8), 0),
        _ => {}
    }
}

struct Frames<'a>(&'a [Frame<'a>]);

impl Burst for Frames<'_> {
    fn frames(&self) -> impl ExactSizeIterator<Item = Frame<'_>> {
        self.0.iter().copied()
    }
}

fn parser(tunnels: &[Tunnel], keeps_all: bool) -> Parser {
    let header_fields = if keeps_all { vec![HeaderField::Mac] } else { Vec::new() };
    let mut parser = Parser::new(tunnels);
    parser.keep_fields_of(
        [Meter { with_vlan: keeps_all, with_tunnel: keeps_all, header_fields, ..Meter::default() }].iter(),
    );
    parser
}

#[test]
fn every_shape_is_learnt() {
    let mut random = Random::new(1);
    for (shape, is_ipv6) in SHAPES.iter().flat_map(|shape| [(shape, false), (shape, true)]) {
        let mut parser = parser(&Tunnel::ALL, true);
        let frames: Vec<_> = (0..100).map(|_| frame(shape, is_ipv6, &mut random)).collect();
        let (mut read, mut chunk, mut packets) = (0, Chunk::EMPTY, Packets::new());
        chunk.len = 1;
        for frame in frames.iter().map(|data| Frame::ethernet(data, 0)) {
            chunk.set(0, &frame);
            packets.clear();
            read += parser.shapes.read(&chunk, &parser.tunnels, parser.keep, &mut packets);
            parser.shapes.study(&frame, &parser.tunnels);
        }
        // An IPv4 packet that ends before TCP's flags is left to the walk.
        assert!(read > 70, "only {read} frames of {shape} fitted");
    }
}

#[test]
fn bursts_of_shapes_agree_with_the_walk() {
    let (mut random, simds) = (Random::new(2), Simd::all());
    for (tunnels, keeps_all) in [(&[][..], false), (&[], true), (&Tunnel::ALL, false), (&Tunnel::ALL, true)] {
        // Kept from burst to burst, as a worker's are, so that a field left unwritten shows.
        let (mut fast, mut slow, mut packets) =
            (parser(tunnels, keeps_all), parser(tunnels, keeps_all), Packets::new());
        for round in 0..100 * SHAPES.len() {
            let shapes = [round / 100, pick(&mut random, 3)].map(|shape| SHAPES[shape]);
            let mut next = |_| {
                let mut frame =
                    frame(shapes[pick(&mut random, 5) / 4], pick(&mut random, 3) == 0, &mut random);
                damage(&mut frame, &mut random);
                frame
            };
            let data: Vec<Vec<u8>> = (0..1 + round % 70).map(&mut next).collect();
            let frames: Vec<Frame<'_>> = (data.iter().zip(0..))
                .map(|(data, time)| {
                    let link = if pick(&mut random, 50) == 0 { Link::Sll } else { Link::Ethernet };
                    Frame { link, time: Time(time), ..Frame::ethernet(data, 90) }
                })
                .collect();
            let mut tally = WorkerTally::default();
            fast.restrict_to(simds[round % simds.len()]);
            packets.clear();
            fast.parse_all::<true>(&Frames(&frames), &mut packets, &mut tally);

            let (mut index, mut walked) = (0, Packet::default());
            for frame in &frames {
                if slow.walk(frame.data, frame.wire_len, frame.link, &mut walked).is_err() {
                    continue;
                }
                walked.key = if keeps_all { walked.key } else { walked.key.with_vlan(0) };
                assert_eq!(
                    (packets.get(index), packets.time(index)),
                    (walked, frame.time),
                    "{:02x?}",
                    frame.data
                );
                assert!(!keeps_all || packets.headers(index) == slow.headers(frame), "{:02x?}", frame.data);
                let listed = packets.wide().iter().filter(|&wide| wide == index).count();
                assert_eq!(listed, usize::from(walked.key.is_ipv6() || walked.key.tunnel() != 0));
                index += 1;
            }
            assert_eq!((packets.len(), tally.metered), (index, index as u64));
            assert_eq!(tally.received, tally.metered + tally.skipped.iter().sum::<u64>());
        }
    }
}
