// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Which of the packets that the kernel routes into dSDN may enter, and in what state.
#pragma once

#include "icmp.h"
#include "kernel.h"

// An error from the core starts with the highest TTL. One that has been routed back has the lower.
enum { FRESH_ERROR_TTL = 128, RETURNED_ERROR_TTL = 64 };

// An error that came down a path to be routed back here may take one more, and only one.
GLOBAL int admit_error(struct __sk_buff *skb) {
  struct flow flow = {};
  if (!is_ip(skb) || !read_flow(skb, ETH_SIZE, &flow)) return 0;
  return flow.ttl > FRESH_ERROR_TTL && is_icmp_error(skb, &flow) && !lower_ttl(skb, RETURNED_ERROR_TTL);
}

INLINE int refuse(u32 ifindex) {
  u64 first = 1, *count = map_lookup(&refusals, &ifindex);
  if (count)
    __sync_fetch_and_add(count, 1);
  else
    map_update(&refusals, &ifindex, &first, 0);
  return DROP;
}

// The port or VRF that the packet is from, if nothing from there may enter. Otherwise 0.
INLINE u32 forbidden_origin(struct __sk_buff *skb) {
  u32 arrival = skb->ingress_ifindex;
  if (!arrival) {
    struct bpf_sock *socket = skb->sk;
    u32 bound = socket ? socket->bound_dev_if : 0;
    return bound && port_flags(bound) & PORT_IN_VRF ? bound : 0;
  }
  u32 flags = port_flags(arrival);
  if (flags & (PORT_IGNORED | PORT_IN_VRF)) return arrival;
  // IP from another dSDN router has reached the end of its path. A second path could loop.
  return flags & PORT_CORE && !admit_error(skb) ? arrival : 0;
}

// Until this tick of the kernel's clock, packets that this processor sent may still be crossing.
MAP(crossing_until, MAP_PERCPU_ARRAY, u32, u64, 0);
enum { CROSSING_TICKS = 2 };

// No card can be trusted to segment or checksum beneath labels. The veth has no offloads, so the kernel
// finishes whatever crosses it. Other packets skip that queue, unless they could overtake one that is in it.
INLINE bool must_cross_veth(struct __sk_buff *skb) {
  u32 only = 0;
  u64 *until = map_lookup(&crossing_until, &only), now = jiffies();
  if (!until) return 1;
  if (is_unfinished(skb)) *until = now + CROSSING_TICKS;
  return now < *until;
}
