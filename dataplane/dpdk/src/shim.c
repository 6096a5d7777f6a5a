/* Everything that depends on DPDK's structs, macros and inline functions, which change from release to
 * release. Rust sees only the plain records below, which raw.rs mirrors. Failures are negative errnos. */

#define _GNU_SOURCE
#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>

#include "memif.h"

/* EAL */

int icefloe_errno(void)
{
	return rte_errno;
}

/* 1 if it gave this thread an lcore ID. The thread that started EAL has one, and a second would strand
 * the mbufs in the caches of the first. */
int icefloe_thread_register(void)
{
	if (rte_lcore_id() != LCORE_ID_ANY)
		return 0;
	return rte_thread_register() == 0 ? 1 : -rte_errno;
}

const char *const icefloe_driver_directory = RTE_EAL_PMD_PATH;

static void (*log_sink)(int level, const char *text, size_t len);

static ssize_t write_log(void *cookie, const char *text, size_t len)
{
	log_sink(rte_log_cur_msg_loglevel(), text, len);
	return len;
}

/* Left alone, DPDK logs to syslog and, in some releases, to stdout. */
void icefloe_log_to(void (*sink)(int level, const char *text, size_t len))
{
	log_sink = sink;
	FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){ .write = write_log });
	rte_openlog_stream(stream ? stream : stderr);
#ifdef __GLIBC__
	/* EAL's usage text and some drivers call printf. Rust writes to the descriptor, and is not affected. */
	stdout = stderr;
#endif
}

/* Why a constructor returned NULL. Not all of their failed allocations set rte_errno, so clear it first. */
static int creation_failure(void)
{
	return rte_errno ? -rte_errno : -ENOMEM;
}

/* Pools */

int icefloe_pool_create(const char *name, uint32_t mbufs, uint16_t room, int socket, bool dma,
			struct rte_mempool **out)
{
	struct rte_pktmbuf_pool_private layout = { .mbuf_data_room_size = RTE_PKTMBUF_HEADROOM + room };
	/* Mbufs for DMA may not cross a page. On 4 KiB pages that puts one on each, which doubles the
	 * memory and lets all of them compete for the same few cache sets. */
	unsigned flags = dma || rte_eal_has_hugepages() ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG;
	rte_errno = 0;
	struct rte_mempool *pool = rte_mempool_create_empty(name, mbufs,
		sizeof(struct rte_mbuf) + layout.mbuf_data_room_size,
		RTE_MIN(mbufs / 2, RTE_MIN(512u, (unsigned)RTE_MEMPOOL_CACHE_MAX_SIZE)),
		sizeof(layout), socket, flags);
	if (!pool)
		return creation_failure();

	int result = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (result == 0) {
		rte_pktmbuf_pool_init(pool, &layout);
		result = rte_mempool_populate_default(pool);
	}
	if (result < 0) {
		rte_mempool_free(pool);
		return result;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	*out = pool;
	return 0;
}

/* Ports */

struct icefloe_info {
	const char *driver;
	uint64_t rss_types;
	int32_t socket;
	uint16_t max_rx_queues, max_tx_queues, max_mtu;
	uint8_t rss_key_len;
	bool scatter, multi_segment;
};

struct icefloe_setup {
	uint64_t rss_types;
	uint16_t rx_queues, tx_queues, mtu;
	uint8_t rss_key_len;
	bool scatter, multi_segment;
};

struct icefloe_stats {
	uint64_t received, missed, faulty, no_mbuf;
};

const uint64_t icefloe_rss_flow_types = RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP;

/* Most drivers name a port after its device. The others are found by the device's own name. */
int icefloe_port_find(const char *name)
{
	struct rte_eth_dev_info info;
	uint16_t port;

	if (rte_eth_dev_get_port_by_name(name, &port) == 0)
		return port;
	RTE_ETH_FOREACH_DEV(port)
		if (rte_eth_dev_info_get(port, &info) == 0 && info.device &&
		    strcmp(rte_dev_name(info.device), name) == 0)
			return port;
	return -ENODEV;
}

int icefloe_port_info(uint16_t port, struct icefloe_info *out)
{
	struct rte_eth_dev_info info;
	int result = rte_eth_dev_info_get(port, &info);
	if (result < 0)
		return result;

	/* The limit that rte_eth_dev_configure applies. */
	uint32_t max_mtu = info.max_mtu;
	if (max_mtu == UINT16_MAX || info.max_rx_pktlen <= max_mtu)
		max_mtu = RTE_MIN(max_mtu, info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN);
	*out = (struct icefloe_info){
		.driver = info.driver_name ? info.driver_name : "",
		.rss_types = info.flow_type_rss_offloads,
		.socket = rte_eth_dev_socket_id(port),
		.max_rx_queues = info.max_rx_queues,
		.max_tx_queues = info.max_tx_queues,
		.max_mtu = max_mtu,
		.rss_key_len = info.hash_key_size,
		.scatter = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER,
		.multi_segment = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
	};
	return 0;
}

int icefloe_port_configure(uint16_t port, const struct icefloe_setup *setup)
{
	struct rte_eth_dev_info info;
	int result = rte_eth_dev_info_get(port, &info);
	if (result < 0)
		return result;

	struct rte_eth_conf conf = {
		.intr_conf.rmv = info.dev_flags && (*info.dev_flags & RTE_ETH_DEV_INTR_RMV),
		.rxmode.mq_mode = setup->rss_types ? RTE_ETH_MQ_RX_RSS : RTE_ETH_MQ_RX_NONE,
		.rxmode.mtu = setup->mtu,
		.rxmode.offloads = setup->scatter ? RTE_ETH_RX_OFFLOAD_SCATTER : 0,
		.txmode.offloads = setup->multi_segment ? RTE_ETH_TX_OFFLOAD_MULTI_SEGS : 0,
		/* With no key given, the driver uses its own, which has the right length. */
		.rx_adv_conf.rss_conf = { .rss_hf = setup->rss_types, .rss_key_len = setup->rss_key_len },
	};
	return rte_eth_dev_configure(port, setup->rx_queues, setup->tx_queues, &conf);
}

int icefloe_rx_setup(uint16_t port, uint16_t queue, uint16_t descriptors, struct rte_mempool *pool)
{
	struct rte_eth_dev_info info;
	int result = rte_eth_dev_info_get(port, &info);
	if (result < 0)
		return result;

	/* Otherwise one full queue holds up the frames of all the others. */
	if (info.nb_rx_queues > 1)
		info.default_rxconf.rx_drop_en = 1;
	return rte_eth_rx_queue_setup(port, queue, descriptors, pool->socket_id, &info.default_rxconf, pool);
}

/* Beside the pool, because the device's own node may have no memory, and a named node has no fallback. */
int icefloe_tx_setup(uint16_t port, uint16_t queue, uint16_t descriptors, const struct rte_mempool *pool)
{
	return rte_eth_tx_queue_setup(port, queue, descriptors, pool ? pool->socket_id : SOCKET_ID_ANY, NULL);
}

/* 1 if the port sends pause frames, after telling it not to if `stop`. */
int icefloe_port_pause(uint16_t port, bool stop)
{
	struct rte_eth_fc_conf conf = { 0 };
	if (rte_eth_dev_flow_ctrl_get(port, &conf) < 0 ||
	    (conf.mode != RTE_ETH_FC_TX_PAUSE && conf.mode != RTE_ETH_FC_FULL && !stop))
		return 0;
	if (!stop)
		return 1;
	/* Even if it sends none now: until the link is negotiated, some drivers report none whatever they offer. */
	bool sends = conf.mode == RTE_ETH_FC_TX_PAUSE || conf.mode == RTE_ETH_FC_FULL;
	conf.mode = RTE_ETH_FC_NONE;
	return rte_eth_dev_flow_ctrl_set(port, &conf) < 0 && sends;
}

int icefloe_port_stats(uint16_t port, struct icefloe_stats *out)
{
	struct rte_eth_stats stats;
	int result = rte_eth_stats_get(port, &stats);
	if (result == 0)
		*out = (struct icefloe_stats){ stats.ipackets, stats.imissed, stats.ierrors, stats.rx_nombuf };
	return result;
}

/* 1 if the link is up, and then its speed in Mbit/s, or 0 if that is unknown. */
int icefloe_port_link(uint16_t port, uint32_t *speed)
{
	struct rte_eth_link link = { 0 };
	int result = rte_eth_link_get_nowait(port, &link);
	*speed = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return result < 0 ? result : link.link_status == RTE_ETH_LINK_UP;
}

_Static_assert(sizeof(struct rte_eth_xstat_name) == 64, "raw.rs mirrors this");
_Static_assert(sizeof(struct rte_eth_xstat) == 16, "raw.rs mirrors this");

/* Bursts */

#define MAX_BURST 256
#define HEAD 512
/* Vector drivers give no more than this to one call, however much is asked for. */
#define DRIVER_BURST 32
/* rte_eth_rx_burst works with every driver only if it is asked for a multiple of this. */
#define STEP 8

struct icefloe_frame {
	const uint8_t *data;
	uint32_t data_len, len;
};

struct icefloe_burst {
	struct rte_mbuf *mbufs[MAX_BURST];
	struct icefloe_frame frames[MAX_BURST];
	uint8_t heads[MAX_BURST][HEAD];
	/* The pool to which all the mbufs can be put back as they are, or NULL. */
	struct rte_mempool *home;
};

/* Copies the start of each frame whose headers may be split between segments. */
static __rte_noinline void join_heads(struct icefloe_burst *burst, uint32_t count)
{
	for (uint32_t i = 0; i < count; i++) {
		struct icefloe_frame *frame = &burst->frames[i];
		uint32_t wanted = RTE_MIN(frame->len, (uint32_t)HEAD);
		if (frame->data_len >= wanted)
			continue;
		const uint8_t *head = rte_pktmbuf_read(burst->mbufs[i], 0, wanted, burst->heads[i]);
		if (head)
			*frame = (struct icefloe_frame){ head, wanted, frame->len };
	}
}

uint32_t icefloe_receive(uint16_t port, uint16_t queue, struct rte_mempool *pool, uint32_t most,
			 struct icefloe_burst *burst)
{
	uint32_t count = 0, got, ask = most < STEP ? most : RTE_ALIGN_FLOOR(most, STEP);
	uint64_t unusual = 0, flags = 0;

	if (!icefloe_enter(port))
		return 0;
	do {
		got = rte_eth_rx_burst(port, queue, burst->mbufs + count, ask);
		count += got;
		ask = RTE_ALIGN_FLOOR(most - count, STEP);
	} while (got >= DRIVER_BURST && ask > 0);
	icefloe_leave(port);

	/* All that is read here lies in the mbuf's first cache line, which the driver has just written. */
	for (uint32_t i = 0; i < count; i++) {
		const struct rte_mbuf *mbuf = burst->mbufs[i];
		const uint8_t *data = rte_pktmbuf_mtod(mbuf, const uint8_t *);
		uint32_t len = mbuf->data_len, counts;
		/* The headers of IPv6 and of tunnels reach into a second line. */
		__builtin_prefetch(data);
		__builtin_prefetch(data + RTE_MIN(len, (uint32_t)RTE_CACHE_LINE_SIZE));
		burst->frames[i] = (struct icefloe_frame){ data, len, mbuf->pkt_len };
		/* One reference and one segment. */
		RTE_BUILD_BUG_ON(offsetof(struct rte_mbuf, nb_segs) != offsetof(struct rte_mbuf, refcnt) + 2);
		memcpy(&counts, (const char *)mbuf + offsetof(struct rte_mbuf, refcnt), sizeof(counts));
		unusual |= ((uintptr_t)mbuf->pool ^ (uintptr_t)pool) | (counts ^ 0x00010001);
		flags |= mbuf->ol_flags;
	}
	unusual |= flags & (RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL);
	burst->home = unusual ? NULL : pool;
	if (unusual)
		join_heads(burst, count);
	return count;
}

/* Puts a frame that is in two parts at `index` of a burst, unless the pool has no mbuf. `len` is its length on the wire. */
bool icefloe_append(struct icefloe_burst *burst, uint32_t index, struct rte_mempool *pool, const uint8_t *head,
		    uint32_t head_len, const uint8_t *body, uint32_t body_len, uint32_t len)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pool);
	if (!mbuf)
		return false;
	uint32_t kept = RTE_MIN(head_len + body_len, (uint32_t)rte_pktmbuf_tailroom(mbuf));
	uint8_t *data = (uint8_t *)rte_pktmbuf_append(mbuf, kept);
	head_len = RTE_MIN(head_len, kept);
	memcpy(data, head, head_len);
	memcpy(data + head_len, body, kept - head_len);
	burst->mbufs[index] = mbuf;
	burst->frames[index] = (struct icefloe_frame){ data, kept, len };
	burst->home = pool;
	return true;
}

void icefloe_free(struct icefloe_burst *burst, uint32_t first, uint32_t count)
{
	if (burst->home)
		rte_mempool_put_bulk(burst->home, (void **)burst->mbufs + first, count);
	else
		rte_pktmbuf_free_bulk(burst->mbufs + first, count);
}

/* Hands mbufs to the device until it takes no more, frees the rest, and returns how many it took. */
uint32_t icefloe_transmit(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint32_t count)
{
	uint32_t sent = 0, took;

	if (icefloe_enter(port)) {
		do {
			took = rte_eth_tx_burst(port, queue, mbufs + sent, count - sent);
			sent += took;
		} while (took > 0 && sent < count);
		icefloe_leave(port);
	}
	rte_pktmbuf_free_bulk(mbufs + sent, count - sent);
	return sent;
}

/* A copy of the frame in as many mbufs as it needs, or NULL if the pool has too few. */
struct rte_mbuf *icefloe_copy(struct rte_mempool *pool, const uint8_t *data, uint32_t len)
{
	struct rte_mbuf *head = NULL;

	do {
		struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pool);
		uint32_t part = mbuf ? RTE_MIN(len, (uint32_t)rte_pktmbuf_tailroom(mbuf)) : 0;
		if (mbuf)
			memcpy(rte_pktmbuf_append(mbuf, part), data, part);
		if (!mbuf || (head && rte_pktmbuf_chain(head, mbuf) < 0)) {
			rte_pktmbuf_free(mbuf);
			rte_pktmbuf_free(head);
			return NULL;
		}
		head = head ? head : mbuf;
		data += part;
		len -= part;
	} while (len > 0);
	return head;
}
