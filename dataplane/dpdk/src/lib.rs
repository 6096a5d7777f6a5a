//! As much of DPDK as a flow meter needs, in safe Rust.
//!
//! There are three layers. The C files hold all that depends on DPDK's structs and inline functions, and are
//! compiled against the installed release. `raw` declares them. The types here own what they make:
//!
//! - [`Eal`] is started once, and proves that it was.
//! - A [`Device`] is configured and given a [`Pool`] for each queue, and so becomes a running [`Port`].
//! - Each [`RxQueue`] and [`TxQueue`] has one owner. A [`Burst`] is freed when it is dropped.
//! - A kernel [`Interface`] is a port of DPDK's AF_PACKET driver, whose frames a [`Listener`] receives.
//! - `Hash` is `rte_hash`, which benchmarks compare against. It needs the feature `rte-hash`.
//!
//! ```
//! use icefloe_dpdk::{Eal, Pool, PoolSize, Setup};
//!
//! let args = "--no-huge -m 64 --no-pci --no-shconf --no-telemetry --vdev net_null0";
//! let eal = Eal::start(&args.split(' ').map(String::from).collect::<Vec<_>>(), &[])?;
//! let pool = Pool::new(eal, PoolSize { mbufs: 2048, room: 2048 }, None, false)?;
//! let mut device = eal.device("net_null0")?;
//! device.configure(&Setup::default())?;
//! let (_port, mut queues) = device.start(&[pool], Default::default())?;
//! assert_eq!(queues.rx[0].receive(32).frames().len(), 32);
//! # Ok::<(), icefloe_dpdk::Error>(())
//! ```

#![expect(unsafe_code, reason = "this crate is the boundary with C")]

mod deprecated;
mod device;
mod eal;
mod error;
mod filter;
#[cfg(feature = "rte-hash")]
mod hash;
mod interface;
mod listener;
mod log;
mod pool;
mod port;
mod queue;
mod raw;
mod ring;
mod socket;
mod xdp;

pub use device::{Descriptors, Device, Info, Queues, RssTypes, Setup};
pub use eal::{Eal, Socket, driver_directory, has_driver, version};
pub use error::Error;
#[cfg(feature = "rte-hash")]
pub use hash::{Hash, Position};
pub use interface::{Interface, Sockets, Tap};
pub use listener::Listener;
pub use pool::{Pool, PoolSize};
pub use port::{Event, Link, Port, Stats};
pub use queue::{Burst, Frame, RxQueue, TxQueue};

/// The most frames in one burst.
pub const MAX_BURST: usize = 256;
