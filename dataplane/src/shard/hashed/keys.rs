//! Full keys in little memory: 16 bytes for IPv4, and 32 more from a pool for the flows that need them.

use bytemuck::Zeroable;

use crate::Key;
use crate::cpu::prefetch;
use crate::key::bit;
use crate::memory::{OutOfMemory, Pages, Region};
use crate::shard::block::COMMON_FLAGS;
use crate::shard::buckets::Carried;

/// The key is *wide*: it is IPv6, or has a VLAN, a port or a tunnel, and goes on in the pool.
const WIDE: u8 = 0x08;
/// The flow is not in its home block.
const DISPLACED: u8 = 0x10;

/// An IPv4 five-tuple or the start of a wide key, and the flow's facts that few packets change.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
pub struct StoredKey {
    /// Both addresses; or the start of the source, and above it the index of the [`Extension`].
    addresses: u64,
    ports: u32,
    proto: u8,
    /// The rare TCP flags. The cell has the common ones, and their bits here are the two marks above.
    flags: u8,
    pub carried: Carried,
}

/// The rest of a wide key.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C, align(32))]
struct Extension {
    /// The start of the destination. In a free extension, the index of the next free one.
    destination: u32,
    high_rest: u32,
    tail: [u8; 24],
}

#[inline(always)]
fn halves(word: u64) -> (u32, u32) {
    ((word & 0xffff_ffff) as u32, (word >> 32) as u32)
}

#[inline(always)]
fn join(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

impl StoredKey {
    /// Whether this is `key`, given that `key` is not wide.
    #[inline(always)]
    pub fn is_narrow(&self, key: &Key) -> bool {
        let rest = join(self.ports, u16::from_le_bytes([self.proto, self.flags & WIDE]).into());
        (self.addresses == { key.addresses }) & (rest == { key.rest })
    }

    #[inline(always)]
    fn extension(&self) -> Option<usize> {
        (self.flags & WIDE != 0).then_some(halves(self.addresses).1 as usize)
    }

    #[inline(always)]
    pub fn is_displaced(&self) -> bool {
        self.flags & DISPLACED != 0
    }

    pub fn set_at_home(&mut self) {
        self.flags &= !DISPLACED;
    }

    #[inline(always)]
    pub fn rare_flags(&self) -> u8 {
        self.flags & !COMMON_FLAGS
    }

    #[inline(always)]
    pub fn note_flags(&mut self, tcp_flags: u8) {
        self.flags |= tcp_flags & !COMMON_FLAGS;
    }
}

/// The extensions of a shard's wide keys. There is room for one a slot, but the last freed is the next
/// taken, so only as many pages become resident as wide flows have needed at once.
pub struct KeyPool {
    extensions: Region<Extension>,
    /// Each extension's tunnel. Apart, so that a meter that does not key on it never touches these pages.
    tunnels: Option<Region<u32>>,
    /// How many have ever been taken, and the first of the free ones among those.
    taken: u32,
    free: Option<u32>,
}

impl KeyPool {
    /// The bytes that one wide key takes here.
    pub fn bytes_a_key(with_tunnel: bool) -> u64 {
        (size_of::<Extension>() + if with_tunnel { size_of::<u32>() } else { 0 }) as u64
    }

    pub fn new(slots: usize, with_tunnel: bool) -> Result<Self, OutOfMemory> {
        Ok(Self {
            extensions: Region::new(slots, Pages::Lazy)?,
            tunnels: with_tunnel.then(|| Region::new(slots, Pages::Lazy)).transpose()?,
            taken: 0,
            free: None,
        })
    }

    /// Stores the key of a new flow.
    #[inline(always)]
    pub fn store(&mut self, key: &Key, is_displaced: bool) -> StoredKey {
        let ((source, destination), (ports, high_rest)) = (halves(key.addresses), halves(key.rest));
        let (mut addresses, mut flags) = (key.addresses, if is_displaced { DISPLACED } else { 0 });
        if key.rest >> bit::VLAN != 0 || key.tunnel != 0 {
            let index = self.take();
            self.extensions[index as usize] = Extension { destination, high_rest, tail: key.tail };
            if let Some(tunnels) = &mut self.tunnels {
                tunnels[index as usize] = key.tunnel;
            }
            (addresses, flags) = (join(source, index), flags | WIDE);
        }
        StoredKey { addresses, ports, proto: key.proto(), flags, carried: Carried::default() }
    }

    /// The last on the free list points at itself.
    #[inline(always)]
    fn take(&mut self) -> u32 {
        let Some(index) = self.free else {
            self.taken += 1;
            return self.taken - 1;
        };
        self.free = Some(self.extensions[index as usize].destination).filter(|&next| next != index);
        prefetch(&self.extensions, self.free.unwrap_or(index) as usize);
        index
    }

    /// Frees what the key of an ended flow had here.
    #[inline(always)]
    pub fn release(&mut self, stored: &StoredKey) {
        if let Some(extension) = stored.extension() {
            let index = halves(stored.addresses).1;
            self.extensions[extension].destination = self.free.replace(index).unwrap_or(index);
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, stored: &StoredKey) {
        prefetch(&self.extensions, stored.extension().unwrap_or(0));
    }

    #[inline(always)]
    pub fn load(&self, stored: &StoredKey) -> Key {
        let Some(index) = stored.extension() else {
            return Key {
                addresses: stored.addresses,
                rest: join(stored.ports, stored.proto.into()),
                ..Key::default()
            };
        };
        let Extension { destination, high_rest, tail } = self.extensions[index];
        Key {
            addresses: join(halves(stored.addresses).0, destination),
            rest: join(stored.ports, high_rest),
            tail,
            tunnel: self.tunnels.as_ref().map_or(0, |tunnels| tunnels[index]),
        }
    }

    /// Whether `stored` is `key`, wide or not.
    #[inline(always)]
    pub fn is_same(&self, stored: &StoredKey, key: &Key) -> bool {
        let Some(index) = stored.extension() else { return stored.is_narrow(key) & (key.tunnel == 0) };
        let (extension, [addresses, rest, a, b, c]) = (&self.extensions[index], key.words());
        let [x, y, z]: [u64; 3] = bytemuck::cast(extension.tail);
        let head = join(halves(stored.addresses).0, extension.destination) ^ addresses
            | join(stored.ports, extension.high_rest) ^ rest;
        (head | a ^ x | b ^ y | c ^ z == 0)
            & self.tunnels.as_ref().is_none_or(|tunnels| tunnels[index] == key.tunnel)
    }
}
