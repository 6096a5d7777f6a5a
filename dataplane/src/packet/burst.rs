//! A whole burst through the parser.

use super::chunk::{CHUNK, Chunk};
use super::{Packet, Packets, Parser};
use crate::Time;
use crate::list::ones;
use crate::source::{Burst, Frame};
use crate::tally::WorkerTally;

impl Parser {
    /// Appends a burst's packets, and tallies its frames. With `TIMED`, each packet gets its frame's
    /// time, and its interface as the port.
    pub fn parse_all<const TIMED: bool>(
        &mut self,
        burst: &impl Burst,
        packets: &mut Packets,
        tally: &mut WorkerTally,
    ) {
        self.parse_chunks::<TIMED, false>(burst, packets, tally);
    }

    /// The same, and with `FILTERED` for only the frames that the filter accepts.
    // Inlined into a worker's loop, this would run short of registers.
    #[inline(never)]
    fn parse_chunks<const TIMED: bool, const FILTERED: bool>(
        &mut self,
        burst: &impl Burst,
        packets: &mut Packets,
        tally: &mut WorkerTally,
    ) {
        let (mut frames, mut chunk, mut interfaces) = (burst.frames(), Chunk::EMPTY, [0; CHUNK]);
        let (first, mut bytes) = (packets.len, 0);
        tally.received += frames.len() as u64;
        while frames.len() > 0 {
            let mut len = 0;
            for frame in frames.by_ref().take(CHUNK) {
                bytes += u64::from(frame.wire_len);
                if TIMED {
                    (packets.last_frame_time, interfaces[len]) = (frame.time, frame.interface);
                    packets.set_time(packets.len + len, frame.time);
                }
                if FILTERED && let Err(reason) = self.inspector.filter(&frame) {
                    tally.skipped[reason as usize] += 1;
                    continue;
                }
                chunk.set(len, &frame);
                len += 1;
            }
            if len > 0 {
                chunk.len = len;
                self.parse_chunk(&chunk, TIMED.then_some(&interfaces), packets, tally);
                chunk.other_links = 0;
            }
        }
        tally.received_bytes += bytes;
        tally.metered += (packets.len - first) as u64;
    }

    /// Each frame's packet goes to an index of its own, so the shapes and the walk can take them in any order.
    #[inline(never)]
    fn parse_chunk(
        &mut self,
        chunk: &Chunk<'_>,
        interfaces: Option<&[u16; CHUNK]>,
        packets: &mut Packets,
        tally: &mut WorkerTally,
    ) {
        let (first, mut skipped, mut packet) = (packets.len, 0, Packet::default());
        for index in ones(chunk.all() & !self.shapes.read(chunk, &self.tunnels, self.keep, packets)) {
            let frame = chunk.get(index);
            self.shapes.learn(&frame, &self.tunnels);
            match self.parse(&frame, &mut packet) {
                Ok(()) => self.store(&frame, packet, first + index, packets),
                Err(reason) => {
                    tally.skipped[reason as usize] += 1;
                    skipped |= 1 << index;
                }
            }
        }
        if let Some(interfaces) = interfaces.filter(|interfaces| **interfaces != [0; CHUNK]) {
            (first..).zip(&interfaces[..chunk.len]).for_each(|(index, &port)| packets.set_port(index, port));
        }
        packets.len += chunk.len;
        if skipped != 0 {
            packets.remove(first, skipped);
        }
    }

    /// Stores the packet of a frame that was read by itself.
    #[inline(always)]
    fn store(&mut self, frame: &Frame<'_>, mut packet: Packet, index: usize, packets: &mut Packets) {
        if !self.keep.vlan {
            packet.key = packet.key.with_vlan(0);
        }
        packets.set(index, &packet);
        if self.keep.headers {
            packets.set_headers(index, self.headers(frame));
        }
    }

    /// [`parse_all`](Self::parse_all) for a burst that the parser [`inspects`](Self::inspects).
    #[inline(never)]
    pub(crate) fn inspect_all<const TIMED: bool>(
        &mut self,
        burst: &impl Burst,
        now: Time,
        packets: &mut Packets,
        tally: &mut WorkerTally,
    ) {
        if self.inspector.only_filters() {
            return self.parse_chunks::<TIMED, true>(burst, packets, tally);
        }
        let mut packet = Packet::default();
        for frame in burst.frames() {
            tally.received += 1;
            tally.received_bytes += u64::from(frame.wire_len);
            if TIMED {
                packets.last_frame_time = frame.time;
            }
            if let Err(reason) = self.inspect(&frame, if TIMED { frame.time } else { now }, &mut packet) {
                tally.skipped[reason as usize] += 1;
                continue;
            }
            self.store(&frame, packet, packets.len, packets);
            if TIMED {
                packets.set_port(packets.len, frame.interface);
                packets.set_time(packets.len, frame.time);
            }
            packets.len += 1;
            tally.metered += 1;
        }
        tally.sample = self.sample();
    }
}
