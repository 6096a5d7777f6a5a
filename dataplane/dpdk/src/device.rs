//! A device from its probe to its start.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::{io, ops, ptr};

use crate::error::{c_string, check};
use crate::port::{Claim, PortId, control};
use crate::queue::QueueId;
use crate::{Eal, Error, Pool, Port, RxQueue, Socket, TxQueue, raw};

/// A set of the kinds of packet that RSS can spread, as DPDK's `RTE_ETH_RSS_*` bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct RssTypes(pub u64);

impl RssTypes {
    /// No RSS.
    pub const NONE: Self = Self(0);

    /// IPv4 and IPv6 by their addresses, and TCP, UDP and SCTP by their ports too.
    pub fn flows() -> Self {
        Self(raw::icefloe_rss_flow_types)
    }
}

impl ops::BitAnd for RssTypes {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// What a device says that it can do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Info {
    /// The driver, such as `net_ice`.
    pub driver: String,
    /// The NUMA node that it is attached to.
    pub socket: Option<Socket>,
    /// The most RX queues.
    pub max_rx_queues: u16,
    /// The most TX queues.
    pub max_tx_queues: u16,
    /// The largest MTU that [`Device::configure`] takes.
    pub max_mtu: u16,
    /// What it can spread over queues.
    pub rss_types: RssTypes,
    /// The length of its RSS key.
    pub rss_key_len: u8,
    /// Whether it can receive a frame into several mbufs.
    pub scatter: bool,
    /// Whether it can be asked to send such a chain.
    pub multi_segment: bool,
}

/// What is asked of a device. The fields are those of [`Info`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
#[expect(missing_docs, reason = "each is described in `Info`")]
pub struct Setup {
    pub rss_types: RssTypes,
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub mtu: u16,
    pub rss_key_len: u8,
    pub scatter: bool,
    pub multi_segment: bool,
}

impl Default for Setup {
    /// What every device can do.
    fn default() -> Self {
        Self {
            rss_types: RssTypes::NONE,
            rx_queues: 1,
            tx_queues: 1,
            mtu: 1500,
            rss_key_len: 0,
            scatter: false,
            multi_segment: false,
        }
    }
}

/// The frames that each queue holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptors {
    /// In an RX queue.
    pub rx: u16,
    /// In a TX queue.
    pub tx: u16,
}

impl Default for Descriptors {
    fn default() -> Self {
        Self { rx: 1024, tx: 1024 }
    }
}

/// A started port's queues.
#[derive(Debug)]
pub struct Queues {
    /// As many as were configured.
    pub rx: Vec<RxQueue>,
    /// As many as were configured.
    pub tx: Vec<TxQueue>,
}

/// A probed device that has not started. Dropping it closes it.
#[derive(Debug)]
pub struct Device {
    claim: Claim,
    eal: Eal,
    info: Info,
    setup: Option<Setup>,
    /// Its pools and the number of its TX queues, while it runs.
    started: Option<(Vec<Pool>, u16)>,
}

impl Device {
    pub(crate) fn take(eal: Eal, name: &str) -> Result<Self, Error> {
        let operation = format!("find the device {name}");
        let text = c_string(name)?;
        let mut taken = control();
        // SAFETY: EAL has started, and the lock keeps the list of ports still.
        let id = check(unsafe { raw::icefloe_port_find(text.as_ptr()) }, &operation)?;
        let id = PortId(id.try_into().unwrap_or(u16::MAX));
        let info = info(id)?;
        let claim = Claim::new(id, &mut taken)
            .ok_or_else(|| Error::new(operation, io::Error::other("it is already in use")))?;
        drop(taken);
        let device = Self { claim, eal, info, setup: None, started: None };
        // SAFETY: both take only the port, which is claimed, and `call` lets one thread in at a time.
        device.call("listen for the port's events", |id| unsafe {
            raw::icefloe_port_listen(id).min(raw::icefloe_guard_if_memif(id))
        })?;
        Ok(device)
    }

    /// What it can do.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Sets its queues and offloads. After a failure it can be tried again with less.
    pub fn configure(&mut self, setup: &Setup) -> Result<(), Error> {
        self.setup = None;
        // SAFETY: `Setup` has the shim's layout.
        self.call("configure the port", |id| unsafe { raw::icefloe_port_configure(id, setup) })?;
        self.setup = Some(*setup);
        Ok(())
    }

    /// The nearest to `wanted` that it allows.
    pub fn fit(&self, wanted: Descriptors) -> Descriptors {
        let Descriptors { mut rx, mut tx } = wanted;
        // SAFETY: it writes only the two numbers.
        let fit = |id| unsafe { raw::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx) };
        self.call("fit the rings", fit).map_or(wanted, |()| Descriptors { rx, tx })
    }

    /// Sets the MTU once more, for drivers that ignore the one in [`Setup`].
    pub fn set_mtu(&mut self, mtu: u16) -> Result<(), Error> {
        // SAFETY: it takes only numbers, and checks them.
        self.call("set the MTU", |id| unsafe { raw::rte_eth_dev_set_mtu(id, mtu) })
    }

    /// Receives the frames for other hosts and for every multicast group too.
    pub fn set_promiscuous(&mut self) -> Result<(), Error> {
        // SAFETY: both take only the port. The second matters to few devices, so its failure is no news.
        self.call("enter promiscuous mode", |id| unsafe {
            raw::rte_eth_allmulticast_enable(id);
            raw::rte_eth_promiscuous_enable(id)
        })
    }

    /// Starts it, with one of `pools` for each configured RX queue.
    pub fn start(mut self, pools: &[Pool], descriptors: Descriptors) -> Result<(Port, Queues), Error> {
        self.try_start(pools, descriptors)?;
        self.into_port()
    }

    /// Starts it so that it can still be started anew, as with larger pools.
    pub fn try_start(&mut self, pools: &[Pool], descriptors: Descriptors) -> Result<(), Error> {
        let Some(setup) = self.setup.filter(|setup| usize::from(setup.rx_queues) == pools.len()) else {
            let cause = io::Error::other("it is not configured with one RX queue for each pool");
            return Err(Error::new("start the port", cause));
        };
        if self.started.take().is_some() {
            // SAFETY: no queue has been given out.
            self.call("stop the port", |id| unsafe { raw::icefloe_port_stop(id) })?;
        }
        let earlier_sockets = crate::xdp::sockets();
        for (queue, pool) in (0..).zip(pools) {
            // SAFETY: the pool lives for ever.
            let set_up = |id| unsafe { raw::icefloe_rx_setup(id, queue, descriptors.rx, pool.raw) };
            self.call("set up an RX queue", set_up)?;
        }
        self.claim
            .xdp_sockets
            .extend(crate::xdp::sockets().iter().filter(|fd| !earlier_sockets.contains(fd)));
        let beside = pools.first().map_or(ptr::null(), |pool| pool.raw.cast_const());
        for queue in 0..setup.tx_queues {
            // SAFETY: the pool, if there is one, lives for ever.
            let set_up = |id| unsafe { raw::icefloe_tx_setup(id, queue, descriptors.tx, beside) };
            self.call("set up a TX queue", set_up)?;
        }
        if crate::log::dma_has_failed() {
            // The NIC would count frames and write them nowhere.
            return Err(Error::new("map DPDK's memory for DMA", io::Error::other("VFIO has refused")));
        }
        // SAFETY: every configured queue has been set up.
        self.call("start the port", |id| unsafe { raw::rte_eth_dev_start(id) })?;
        self.started = Some((pools.to_vec(), setup.tx_queues));
        Ok(())
    }

    /// The port and the queues of a device that [`try_start`](Self::try_start) has started.
    pub fn into_port(self) -> Result<(Port, Queues), Error> {
        let not_started = || Error::new("use the port", io::Error::other("it has not started"));
        let (pools, tx_queues) = self.started.ok_or_else(not_started)?;
        let claim = Arc::new(self.claim);
        let rx = (0..).zip(pools).map(|(id, pool)| RxQueue::new(claim.clone(), QueueId(id), pool));
        let tx = (0..tx_queues).map(|id| TxQueue::new(self.eal, claim.clone(), QueueId(id)));
        let queues = Queues { rx: rx.collect(), tx: tx.collect() };
        Ok((Port(claim), queues))
    }

    fn call(&self, operation: &str, function: impl FnOnce(u16) -> c_int) -> Result<(), Error> {
        let _control = control();
        // Earlier complaints are not about this call.
        crate::log::take_complaints();
        check(function(self.claim.id.0), operation).map(drop)
    }
}

fn info(port: PortId) -> Result<Info, Error> {
    let mut info = MaybeUninit::uninit();
    // SAFETY: on success the shim has filled the record, whose `driver` is a string that is never null.
    let (driver, info) = unsafe {
        check(raw::icefloe_port_info(port.0, info.as_mut_ptr()), "ask the device what it can do")?;
        let info = info.assume_init();
        (CStr::from_ptr(info.driver).to_string_lossy().into_owned(), info)
    };
    Ok(Info {
        driver,
        socket: info.socket.try_into().ok().map(Socket),
        max_rx_queues: info.max_rx_queues,
        max_tx_queues: info.max_tx_queues,
        max_mtu: info.max_mtu,
        rss_types: RssTypes(info.rss_types),
        rss_key_len: info.rss_key_len,
        scatter: info.scatter,
        multi_segment: info.multi_segment,
    })
}
