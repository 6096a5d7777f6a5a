//! Longest-prefix match, as a binary search among the ranges that the prefixes cut the addresses into.

use std::hint::select_unpredictable;
use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;

/// A set of prefixes, numbered in address order, so that those inside a prefix come right after it.
#[derive(Debug)]
pub struct Prefixes {
    list: Vec<IpNet>,
    /// For each, the longest other that contains it.
    parents: Vec<Option<usize>>,
    pub(super) v4: Ranges<u32>,
    pub(super) v6: Ranges<u128>,
}

/// The first address of each range, from 0 up, and the number of its longest prefix.
#[derive(Debug)]
pub(super) struct Ranges<A> {
    starts: Vec<A>,
    matches: Vec<usize>,
    no_match: usize,
}

impl<A: Copy + Ord + Default + TryFrom<u128>> Ranges<A> {
    fn new(no_match: usize) -> Self {
        Self { starts: vec![A::default()], matches: vec![no_match], no_match }
    }

    /// Whether no prefix is of this family.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.matches == [self.no_match]
    }

    /// Begins a range, unless it would lie past the last address. It replaces one that begins there too.
    fn begin(&mut self, start: Option<u128>, number: usize) {
        let Some(start) = start.and_then(|start| A::try_from(start).ok()) else { return };
        if self.starts.pop_if(|last| *last == start).is_some() {
            self.matches.pop();
        }
        self.starts.push(start);
        self.matches.push(number);
    }

    /// Writes the number of each address's longest prefix. The searches take their steps together and
    /// without a branch, so that none waits for its own last load.
    #[inline(always)]
    pub fn find(&self, addresses: &[A], numbers: &mut [usize]) {
        numbers.fill(0);
        let mut candidates = self.starts.len();
        while candidates > 1 {
            let half = candidates / 2;
            for (range, address) in numbers.iter_mut().zip(addresses) {
                *range = select_unpredictable(self.starts[*range + half] <= *address, *range + half, *range);
            }
            candidates -= half;
        }
        numbers.iter_mut().for_each(|number| *number = self.matches[*number]);
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Prefixes {
    /// The set of these prefixes, which may repeat and nest.
    pub fn new(prefixes: impl IntoIterator<Item = IpNet>) -> Self {
        let mut list: Vec<IpNet> = prefixes.into_iter().map(|prefix| prefix.trunc()).collect();
        list.sort_unstable();
        list.dedup();
        let no_match = list.len();
        let (mut v4, mut v6, mut parents) = (Ranges::new(no_match), Ranges::new(no_match), Vec::new());
        let mut begin = |prefix: &IpNet, start: Option<u128>, number: usize| match prefix {
            IpNet::V4(_) => v4.begin(start, number),
            IpNet::V6(_) => v6.begin(start, number),
        };
        // The prefixes that contain the current address, the longest last. One step past the list closes all.
        let mut open: Vec<usize> = Vec::new();
        for number in 0..=list.len() {
            let next = list.get(number);
            while let Some(last) = open.pop_if(|last| next.is_none_or(|next| !list[*last].contains(next))) {
                let after = bits(list[last].broadcast()).checked_add(1);
                begin(&list[last], after, open.last().copied().unwrap_or(no_match));
            }
            if let Some(prefix) = next {
                begin(prefix, Some(bits(prefix.network())), number);
                parents.push(open.last().copied());
                open.push(number);
            }
        }
        Self { list, parents, v4, v6 }
    }

    /// The prefixes by their numbers.
    pub fn list(&self) -> &[IpNet] {
        &self.list
    }

    /// The number of the longest prefix that contains an address.
    pub fn find(&self, address: IpAddr) -> Option<usize> {
        let mut number = [0];
        match address {
            IpAddr::V4(address) => self.v4.find(&[address.to_bits()], &mut number),
            IpAddr::V6(address) => self.v6.find(&[address.to_bits()], &mut number),
        }
        Some(number[0]).filter(|&number| number < self.list.len())
    }

    /// The number of a prefix of the set, and then those of all inside it.
    pub fn within(&self, prefix: &IpNet) -> Range<usize> {
        let first = self.list.partition_point(|other| other < prefix);
        first..first + self.list[first..].partition_point(|other| prefix.contains(other))
    }

    /// The number of the longest other prefix that contains this one. It is the lower number.
    pub fn parent(&self, number: usize) -> Option<usize> {
        self.parents[number]
    }
}
