//! Some of a burst's packets, by index.
//!
//! Packets are sorted into lists without branching, because which kind comes next is what a
//! processor cannot predict.

use icefloe_config::MAX_BURST;

use crate::cpu::Vectors;

#[derive(Debug)]
pub struct List {
    /// With room for one more vector at the end.
    indices: [u8; MAX_BURST + 64],
    len: usize,
}

impl List {
    pub const EMPTY: Self = Self { indices: [0; _], len: 0 };

    /// Becomes the indices below `len` that are `wanted`. That is also asked about some past it.
    #[inline(always)]
    pub fn select(&mut self, vectors: impl Vectors, len: usize, wanted: impl Fn(usize) -> bool) {
        let mut selected = 0;
        for first in (0..len.min(MAX_BURST)).step_by(64) {
            let mut flags = [0; 64];
            for (offset, flag) in flags.iter_mut().enumerate() {
                *flag = u8::from(wanted((first & (MAX_BURST - 64)) + offset));
            }
            let bits = vectors.nonzero(&flags) & u64::MAX >> (first + 64).saturating_sub(len);
            if let Some(room) = self.indices[selected..].first_chunk_mut().filter(|_| bits != 0) {
                vectors.positions(bits, first.to_le_bytes()[0], room);
            }
            selected += bits.count_ones() as usize;
        }
        self.len = selected;
    }

    /// Becomes the indices below `len` that are not in `other`.
    #[inline(always)]
    pub fn complement(&mut self, vectors: impl Vectors, len: usize, other: &Self) {
        let mut is_absent = [true; MAX_BURST];
        other.iter().for_each(|index| is_absent[index] = false);
        self.select(vectors, len, |index| is_absent[index]);
    }

    /// Keeps those that `keep` wants, in their order.
    #[inline(always)]
    pub fn retain(&mut self, mut keep: impl FnMut(usize) -> bool) {
        let mut kept = 0;
        for position in 0..self.len() {
            let index = self.indices[position];
            self.indices[kept % MAX_BURST] = index;
            kept += usize::from(keep(index.into()));
        }
        self.len = kept;
    }

    /// Appends `index` if it is `wanted`, without a branch. It must not be in the list yet.
    #[inline(always)]
    pub fn push_if(&mut self, wanted: bool, index: usize) {
        self.indices[self.len % MAX_BURST] = index.to_le_bytes()[0];
        self.len += usize::from(wanted);
    }

    /// Appends indices that are not in the list yet.
    #[inline(always)]
    pub fn extend(&mut self, indices: impl Iterator<Item = usize>) {
        self.len = indices.fold(self.len, |len, index| {
            self.indices[len % MAX_BURST] = index.to_le_bytes()[0];
            len + 1
        });
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.len = 0;
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.min(MAX_BURST)
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The index at a position, or some index if that is past the end.
    #[inline(always)]
    pub fn at(&self, position: usize) -> usize {
        self.indices[position % MAX_BURST].into()
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.indices[..self.len()].iter().map(|&index| index.into())
    }
}

/// The numbers of the set bits, lowest first.
#[inline(always)]
pub fn ones(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::Portable;

    #[test]
    fn a_selection_of_any_length_is_whole_and_in_order() {
        let (mut list, mut others) = (List::EMPTY, List::EMPTY);
        for (len, step) in (0..=MAX_BURST).flat_map(|len| [(len, 1), (len, 3)]) {
            list.select(Portable, len, |index| index % step == 0);
            assert!(list.iter().eq((0..len).step_by(step)));
            list.retain(|index| index % 2 == 0);
            assert!(list.iter().eq((0..len).step_by(2 * step)));
            others.complement(Portable, len, &list);
            assert!(others.iter().eq((0..len).filter(|index| index % (2 * step) != 0)));
        }
    }
}
