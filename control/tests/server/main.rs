//! icefloe on PCI NICs, through DPDK's real drivers and VFIO, in emulated servers. `make test-server` runs these.

#![cfg(feature = "dpdk")]

mod examples;
mod faults;
#[path = "../fixtures/mod.rs"]
mod fixtures;
mod guest;
mod memory;
mod meter;
mod nics;
mod permissions;
#[path = "../program/rows.rs"]
#[allow(dead_code, reason = "shared with the program's tests")]
mod rows;
mod wire;
mod wireguard;
