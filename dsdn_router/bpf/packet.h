// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Reading and editing packets. Nothing here knows the FIB.
#pragma once

#include "linux.h"

enum { ETH_SIZE = 14, LABEL_SIZE = 4, DEEPEST_STACK = 192, LABEL_TTL_OFFSET = 3, IPV6_TTL_OFFSET = 7 };
enum { ETH_IPV4 = 0x0800, ETH_VLAN = 0x8100, ETH_IPV6 = 0x86DD, ETH_MPLS = 0x8847 };
enum { ICMP = 1, TCP = 6, UDP = 17, ICMPV6 = 58, SCTP = 132 };
enum { LABEL_SHIFT = 12, CLASS_SHIFT = 9, BOTTOM = 1 << 8, TTL_MASK = 0xFF };
enum { DONT_FRAGMENT = 0x4000, MORE_FRAGMENTS = 0x2000, FRAGMENT_OFFSET = 0x1FFF, MAX_TTL = 255 };

struct ipv4 {
  u8 version_and_size, tos;
  u16 length, id, fragment;
  u8 ttl, protocol;
  u16 checksum;
  u32 source, destination;
};

struct ipv6 {
  u32 version_class_and_flow;
  u16 length;
  u8 protocol, ttl;
  u32 source[4], destination[4];
};

struct flow {
  u32 source[4], destination[4];
  u32 ports;
  u32 transport_offset;
  u8 is_ipv6, protocol, dscp, ttl, may_fragment, is_later_fragment;
};

// The test is signed since Linux 6.1 learns nothing from "not 0", which is how an unsigned one compiles.
#define IS_FROM_1_TO(size, most) (({ OPAQUE(size); size <= (most); }) && ({ OPAQUE(size); (long)size > 0; }))

// Null unless these bytes are in the packet's first buffer, as headers nearly always are.
INLINE void *in_place(struct __sk_buff *skb, u32 offset, u32 size) {
  void *start = (void *)(long)skb->data + offset;
  return start + size <= (void *)(long)skb->data_end ? start : 0;
}

// As load_bytes and store_bytes, and several times quicker at a constant offset. `value` is a variable.
#define LOAD(skb, offset, value)                                                                 \
  ({                                                                                             \
    __typeof__(value) *at = __builtin_constant_p(offset) ? in_place(skb, offset, sizeof *at) : 0; \
    at ? (value = *at, 0) : load_bytes(skb, offset, &value, sizeof value);                       \
  })
#define STORE(skb, offset, value)                                              \
  ({                                                                           \
    __typeof__(value) *at = in_place(skb, offset, sizeof *at);                 \
    at ? (*at = value, 0) : store_bytes(skb, offset, &value, sizeof value, 0); \
  })

INLINE bool is_ip(struct __sk_buff *skb) {
  return skb->protocol == be16(ETH_IPV4) || skb->protocol == be16(ETH_IPV6);
}

// Fills a zeroed `flow` from the IP header at `offset`. False if there is none.
INLINE bool read_flow(struct __sk_buff *skb, u32 offset, struct flow *flow) {
  union {
    struct ipv4 v4;
    struct ipv6 v6;
  } ip;
  bool is_fragment = 0;
  if (LOAD(skb, offset, ip.v4)) return 0;
  if (ip.v4.version_and_size >= 0x45 && ip.v4.version_and_size <= 0x4F) {
    flow->source[0] = ip.v4.source;
    flow->destination[0] = ip.v4.destination;
    flow->protocol = ip.v4.protocol;
    flow->dscp = ip.v4.tos >> 2;
    flow->ttl = ip.v4.ttl;
    flow->transport_offset = offset + 4 * (ip.v4.version_and_size & 0xF);
    flow->may_fragment = !(be16(ip.v4.fragment) & DONT_FRAGMENT);
    flow->is_later_fragment = (be16(ip.v4.fragment) & FRAGMENT_OFFSET) != 0;
    is_fragment = be16(ip.v4.fragment) & (MORE_FRAGMENTS | FRAGMENT_OFFSET);
  } else if (ip.v4.version_and_size >> 4 == 6 && !LOAD(skb, offset, ip.v6)) {
    __builtin_memcpy(flow->source, ip.v6.source, 16);
    __builtin_memcpy(flow->destination, ip.v6.destination, 16);
    flow->is_ipv6 = 1;
    flow->protocol = ip.v6.protocol;
    flow->dscp = be32(ip.v6.version_class_and_flow) >> 22;
    flow->ttl = ip.v6.ttl;
    flow->transport_offset = offset + sizeof ip.v6;
  } else {
    return 0;
  }
  // Only the first fragment has ports, and all must take one path. IPv6's have a protocol of 44.
  if (!is_fragment && (flow->protocol == TCP || flow->protocol == UDP || flow->protocol == SCTP))
    load_bytes(skb, flow->transport_offset, &flow->ports, sizeof flow->ports);
  return 1;
}

// MurmurHash3's finaliser, which Austin Appleby placed in the public domain. trace.py has it too.
INLINE u32 mix(u32 state, u32 word) {
  state ^= word;
  state = (state ^ state >> 16) * 0x85EBCA6B;
  state = (state ^ state >> 13) * 0xC2B2AE35;
  return state ^ state >> 16;
}

INLINE u32 hash_flow(const struct flow *flow, u32 state) {
  for (int word = 0; word < 4; word++) state = mix(state, flow->source[word]);
  for (int word = 0; word < 4; word++) state = mix(state, flow->destination[word]);
  return mix(mix(state, flow->ports), flow->protocol);
}

// Link-local, multicast, loopback or unspecified: no router forwards these.
INLINE bool stays_on_link(const u32 *address, bool is_ipv6) {
  u32 start = be32(address[0]);
  if (is_ipv6)
    return start >> 24 == 0xFF || start >> 22 == 0xFE80 >> 6 || !(start | address[1] | address[2] | address[3]);
  return start >> 24 >= 224 || start >> 24 == 127 || start >> 16 == 0xA9FE || !start;
}

// In a frame that has labels: where they end, or 0 if they do not.
GLOBAL int end_of_labels(struct __sk_buff *skb) {
  for (int offset = ETH_SIZE; offset < ETH_SIZE + DEEPEST_STACK * LABEL_SIZE; offset += LABEL_SIZE) {
    u32 label;
    if (load_bytes(skb, offset, &label, sizeof label)) break;
    if (be32(label) & BOTTOM) return offset + LABEL_SIZE;
  }
  return 0;
}

// Where the IP header starts, or 0.
INLINE u32 payload_offset(struct __sk_buff *skb) {
  return skb->protocol == be16(ETH_MPLS) ? end_of_labels(skb) : ETH_SIZE;
}

// The bytes of headers that each segment of an offloaded packet will repeat.
GLOBAL int segment_headers(struct __sk_buff *skb) {
  struct flow flow = {};
  u8 tcp_words = 0;
  if (!read_flow(skb, payload_offset(skb), &flow)) return 0;
  if (flow.protocol != TCP) return flow.transport_offset + 8;
  load_bytes(skb, flow.transport_offset + 12, &tcp_words, 1);
  return flow.transport_offset + 4 * (tcp_words >> 4);
}

INLINE u16 fold_checksum(u32 sum) {
  sum = (sum & 0xFFFF) + (sum >> 16);
  return ~(sum + (sum >> 16));
}

// A checksum is updated and not made anew, so that a bad one stays bad (RFC 1624).
INLINE void update_checksum(struct ipv4 *ip, u16 old, u16 new) {
  ip->checksum = be16(fold_checksum((u16)~be16(ip->checksum) + (u16)~old + new));
}

// Lowers the TTL of the top label, or of the IP header if no label is left.
GLOBAL int lower_ttl(struct __sk_buff *skb, u32 ttl) {
  struct ipv4 ip;
  if (skb->protocol == be16(ETH_IPV4)) {
    if (LOAD(skb, ETH_SIZE, ip)) return -1;
    if (ip.ttl <= ttl) return 0;
    update_checksum(&ip, ip.ttl << 8, ttl << 8);
    ip.ttl = ttl;
    return STORE(skb, ETH_SIZE, ip);
  }
  u8 old, new = ttl;
  if (skb->protocol != be16(ETH_IPV6)) return STORE(skb, ETH_SIZE + LABEL_TTL_OFFSET, new);
  if (LOAD(skb, ETH_SIZE + IPV6_TTL_OFFSET, old) || old <= new) return 0;
  return STORE(skb, ETH_SIZE + IPV6_TTL_OFFSET, new);
}

// Returns 0, or -1 if there is no label or no IP packet beneath the last.
//
// tc has no helper that shortens an MPLS packet, but a VLAN tag is as long as a label. Two pushes
// put a tag in the frame and make the kernel expect tags; the label is dressed as another; and
// the pops remove them all and leave the packet's protocol as we wrote it.
GLOBAL int pop_label(struct __sk_buff *skb) {
  struct {
    u32 label, beneath;
  } top;
  if (skb->protocol != be16(ETH_MPLS) || LOAD(skb, ETH_SIZE, top)) return -1;
  struct {
    u16 outer_type, tag, type;
  } disguise = {be16(ETH_VLAN), 0, be16(ETH_MPLS)};
  if (be32(top.label) & BOTTOM) {
    u32 version = be32(top.beneath) >> 28;
    if (version != 4 && version != 6) return -1;
    disguise.type = be16(version == 4 ? ETH_IPV4 : ETH_IPV6);
  }
  if (vlan_push(skb, be16(ETH_VLAN), 0) || vlan_push(skb, be16(ETH_VLAN), 0)) return -1;
  if (STORE(skb, ETH_SIZE + 2, disguise)) return -1;
  return vlan_pop(skb) || vlan_pop(skb) || vlan_pop(skb) ? -1 : 0;
}

GLOBAL int pop_labels(struct __sk_buff *skb, u32 count) {
  for (u32 done = 0; done < DEEPEST_STACK && done < count; done++)
    if (pop_label(skb)) return -1;
  return 0;
}
