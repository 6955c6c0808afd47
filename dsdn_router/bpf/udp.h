// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Labels in UDP (RFC 7510), for links that carry only IP.
#pragma once

#include "device.h"

enum { MPLS_IN_UDP_PORT = 6635, FIRST_ENTROPY_PORT = 0xC000 };

struct udp {
  u16 source_port, destination_port, length, checksum;
};

INLINE u32 outer_size(u32 version) {
  return (version == 6 ? sizeof(struct ipv6) : sizeof(struct ipv4)) + sizeof(struct udp);
}

// Puts IP and UDP headers between the Ethernet header and the labels. UDP gets no checksum.
GLOBAL int wrap_in_udp(struct __sk_buff *skb, const struct next_hop *hop, u32 traffic_class) {
  if (!hop) return -1;
  // At a headend the kernel still takes the packet for IP, so the labels are found by hand.
  struct flow flow = {};
  read_flow(skb, end_of_labels(skb), &flow);
  u32 length = skb->len - ETH_SIZE + sizeof(struct udp), size = outer_size(hop->outer_version);
  struct udp udp = {be16(FIRST_ENTROPY_PORT | hash_flow(&flow, 0)), be16(MPLS_IN_UDP_PORT), be16(length)};
  if (change_head(skb, size, 0) || store_bytes(skb, ETH_SIZE + size - sizeof udp, &udp, sizeof udp, 0)) return -1;
  u32 class_selector = traffic_class << 5;
  if (hop->outer_version == 6) {
    struct ipv6 ip = {be32(6 << 28 | class_selector << 20), be16(length), UDP, MAX_TTL};
    __builtin_memcpy(ip.source, hop->source, 16);
    __builtin_memcpy(ip.destination, hop->destination, 16);
    return store_bytes(skb, ETH_SIZE, &ip, sizeof ip, 0) ? -1 : 0;
  }
  struct ipv4 ip = {.version_and_size = 0x45, .tos = class_selector, .length = be16(sizeof ip + length),
                    .fragment = be16(DONT_FRAGMENT), .ttl = MAX_TTL, .protocol = UDP,
                    .source = hop->source[0], .destination = hop->destination[0]};
  ip.checksum = fold_checksum(csum_diff(0, 0, &ip, sizeof ip, 0));
  return store_bytes(skb, ETH_SIZE, &ip, sizeof ip, 0) ? -1 : 0;
}

// For a packet with no Ethernet header. The labels of the neighbour itself become a frame of ours;
// anyone else's have crossed a router, which the TTL shows, and are just traffic.
GLOBAL int unwrap_udp(struct __sk_buff *skb) {
  struct flow flow = {};
  if (!is_ip(skb) || !read_flow(skb, 0, &flow)) return PASS;
  if (flow.protocol != UDP || flow.ports >> 16 != be16(MPLS_IN_UDP_PORT)) return PASS;
  if (flow.ttl != MAX_TTL && !stays_on_link(flow.destination, flow.is_ipv6)) return PASS;
  int size = flow.transport_offset + sizeof(struct udp);
  // The kernel shrinks a packet only if what is left could hold an IP header, so a small one is padded.
  if (skb->len < size + sizeof(struct ipv6) && change_tail(skb, size + sizeof(struct ipv6), 0)) return DROP;
  if (adjust_room(skb, -size, ROOM_AFTER_MAC, 0) || change_head(skb, ETH_SIZE, 0)) return DROP;
  return write_device_header(skb, (struct device_header){.type = be16(ETH_MPLS)}) ? DROP : recirculate();
}
