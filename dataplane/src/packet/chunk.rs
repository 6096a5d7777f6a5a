//! The frames that are parsed together.

use super::Link;
use crate::source::Frame;

/// How many that are at most: a bit of a `u32` each.
pub const CHUNK: usize = 32;

/// Frames that can be visited in any order, which a [`Burst`](crate::source::Burst)'s cannot.
pub struct Chunk<'a> {
    pub data: [&'a [u8]; CHUNK],
    pub wire_lens: [u32; CHUNK],
    /// A bit for each frame that is not Ethernet. Only those have their link written.
    pub other_links: u32,
    links: [Link; CHUNK],
    pub len: usize,
}

impl<'a> Chunk<'a> {
    pub const EMPTY: Self =
        Self { data: [&[]; _], wire_lens: [0; _], other_links: 0, links: [Link::Ethernet; _], len: 0 };

    #[inline(always)]
    pub fn set(&mut self, index: usize, frame: &Frame<'a>) {
        (self.data[index], self.wire_lens[index]) = (frame.data, frame.wire_len);
        if frame.link != Link::Ethernet {
            self.other_links |= 1 << index;
            self.links[index] = frame.link;
        }
    }

    /// One frame, without its time and interface.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Frame<'a> {
        let link = if self.other_links >> index & 1 == 0 { Link::Ethernet } else { self.links[index] };
        Frame { link, ..Frame::ethernet(self.data[index], self.wire_lens[index]) }
    }

    /// A bit for each frame, of which there must be one.
    #[inline(always)]
    pub fn all(&self) -> u32 {
        u32::MAX >> (CHUNK - self.len)
    }
}
