// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Whether an interface can send, read from the kernel's own record of it as packets pass.
// Failover thus waits for no process, and for no netlink event, which may be a second late.
#pragma once

#include "kernel.h"
#include "probes.h"

enum { INDEX_HASH_SIZE = 256, LONGEST_CHAIN = 64 };
enum { STATE_STARTED = 1 << 0, STATE_NO_CARRIER = 1 << 2 };
enum { OPER_UNKNOWN = 0, OPER_UP = 6 };

// A silent link has a carrier, but its probes have stopped returning.
enum link_state { LINK_DOWN, LINK_SILENT, LINK_UP };

// A reading is a quarter of the cost of forwarding, so a burst of packets shares one.
enum { READING_LASTS_NS = 50000 };
struct reading {
  u64 up_until;
  u32 ifindex;
};
MAP(readings, MAP_PERCPU_ARRAY, u32, struct reading, 0);

INLINE bool device_is_up(const void *device) {
  // The carrier bit falls at once. The operational state rises only as the queue starts again.
  u64 state = read_word(device + OFFSET(net_device, state));
  u8 operational = read_word(device + OFFSET(net_device, operstate));
  return (state & (STATE_STARTED | STATE_NO_CARRIER)) == STATE_STARTED &&
         (operational == OPER_UP || operational == OPER_UNKNOWN);
}

// As dev_get_by_index, in the namespace that the packet is in.
GLOBAL int has_carrier(struct __sk_buff *skb, u32 ifindex) {
  const void *arrival = (void *)read_word((void *)skb + OFFSET(sk_buff, dev));
  const void *net = (void *)read_word(arrival + OFFSET(net_device, nd_net.net));
  const u64 *heads = (void *)read_word(net + OFFSET(net, dev_index_head));
  const void *node = (void *)read_word(heads + ifindex % INDEX_HASH_SIZE);
  for (int step = 0; step < LONGEST_CHAIN && node; step++) {
    const void *device = node - OFFSET(net_device, index_hlist);
    if ((u32)read_word(device + OFFSET(net_device, ifindex)) == ifindex) return device_is_up(device);
    node = (void *)read_word(node + OFFSET(hlist_node, next));
  }
  return 0;
}

GLOBAL int is_silent(u32 ifindex) {
  struct probed_link *link = probes_of(ifindex);
  return link && link->status == PROBES_DOWN;
}

INLINE enum link_state link_state(struct __sk_buff *skb, u32 ifindex) {
  u32 place = ifindex % INDEX_HASH_SIZE;
  struct reading *last = map_lookup(&readings, &place);
  u64 now = clock_ns();
  if (last && last->ifindex == ifindex && now < last->up_until) return LINK_UP;
  if (!has_carrier(skb, ifindex)) return LINK_DOWN;
  if (is_silent(ifindex)) return LINK_SILENT;
  if (last) *last = (struct reading){now + READING_LASTS_NS, ifindex};
  return LINK_UP;
}
