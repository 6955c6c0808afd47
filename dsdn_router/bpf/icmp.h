// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// The ICMP errors that the kernel cannot send, since it knows neither labels nor paths.
#pragma once

#include "device.h"
#include "resize.h"

enum icmp_error { TIME_EXCEEDED, TOO_BIG };
enum { ICMP_UNREACHABLE = 3, ICMP_FRAGMENTATION_NEEDED = 4, ICMP_TIME_EXCEEDED = 11, ICMP_BAD_PARAMETER = 12 };
enum { ICMPV6_TOO_BIG = 2, ICMPV6_TIME_EXCEEDED = 3, ICMPV6_FIRST_INFORMATIONAL = 128 };
enum { QUOTED_BYTES = 128, ICMP_HEADER_SIZE = 8, INTERNETWORK_CONTROL = 0xC0 };
// 192.0.0.8, for a router that has no IPv4 address (RFC 7600).
#define DUMMY_ADDRESS 0xC0000008

struct icmp {
  u8 type, code;
  u16 checksum;
  u32 mtu;
  u8 quoted[QUOTED_BYTES];
};

// The stack has no room for one.
MAP(draft_errors, MAP_PERCPU_ARRAY, u32, struct icmp, 0);

// Each processor sends one error in this time, after a first burst.
enum { ERROR_INTERVAL_NS = 100000, ERROR_BURST = 1000 };
MAP(error_pace, MAP_PERCPU_ARRAY, u32, u64, 0);

INLINE bool may_send_error(void) {
  u32 only = 0;
  u64 *due = map_lookup(&error_pace, &only), now = clock_ns();
  if (!due || *due > now + ERROR_BURST * ERROR_INTERVAL_NS) return 0;
  *due = (*due > now ? *due : now) + ERROR_INTERVAL_NS;
  return 1;
}

INLINE bool is_icmp_error(struct __sk_buff *skb, const struct flow *flow) {
  u8 type;
  if (flow->protocol != (flow->is_ipv6 ? ICMPV6 : ICMP) || flow->is_later_fragment) return 0;
  if (load_bytes(skb, flow->transport_offset, &type, 1)) return 0;
  if (flow->is_ipv6) return type < ICMPV6_FIRST_INFORMATIONAL;
  return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED || type == ICMP_BAD_PARAMETER;
}

// RFC 1812 §4.3.2.7 and RFC 4443 §2.4.
GLOBAL int deserves_error(struct __sk_buff *skb, u32 offset) {
  struct flow flow = {};
  if (!read_flow(skb, offset, &flow) || flow.is_later_fragment || is_icmp_error(skb, &flow)) return 0;
  if (stays_on_link(flow.source, flow.is_ipv6) || stays_on_link(flow.destination, flow.is_ipv6)) return 0;
  return may_send_error();
}

INLINE long write_ipv4_header(struct __sk_buff *skb, u32 offset, struct icmp *icmp, u32 size,
                              const struct settings *own) {
  const struct ipv4 *old = (void *)icmp->quoted;
  struct ipv4 ip = {.version_and_size = 0x45, .tos = INTERNETWORK_CONTROL, .length = be16(sizeof ip + size),
                    .ttl = MAX_TTL, .protocol = ICMP, .source = old->destination, .destination = old->source};
  if (own) ip.source = own->ipv4_address ?: be32(DUMMY_ADDRESS);
  ip.checksum = fold_checksum(csum_diff(0, 0, &ip, sizeof ip, 0));
  icmp->checksum = fold_checksum(csum_diff(0, 0, icmp, sizeof *icmp, 0));
  return store_bytes(skb, offset, &ip, sizeof ip, 0);
}

INLINE long write_ipv6_header(struct __sk_buff *skb, u32 offset, struct icmp *icmp, u32 size,
                              const struct settings *own) {
  const struct ipv6 *old = (void *)icmp->quoted;
  struct ipv6 ip = {.version_class_and_flow = be32(6 << 28), .length = be16(size), .protocol = ICMPV6,
                    .ttl = MAX_TTL};
  __builtin_memcpy(ip.source, old->destination, 16);
  __builtin_memcpy(ip.destination, old->source, 16);
  if (own && own->ipv6_address[0]) __builtin_memcpy(ip.source, own->ipv6_address, 16);
  u32 pseudo_header = csum_diff(0, 0, ip.source, 32, be32(size + ICMPV6));
  icmp->checksum = fold_checksum(csum_diff(0, 0, icmp, sizeof *icmp, pseudo_header));
  return store_bytes(skb, offset, &ip, sizeof ip, 0);
}

// Replaces the IP packet at `offset` with the error for it. Unless it is in our own name, it is in that
// of the packet's destination.
GLOBAL int write_error(struct __sk_buff *skb, u32 offset, u32 error, u32 mtu, u32 in_own_name) {
  u32 only = 0;
  struct icmp *icmp = map_lookup(&draft_errors, &only);
  if (!icmp) return -1;
  *icmp = (struct icmp){.mtu = be32(mtu)};
  const struct settings *own = in_own_name ? get_settings() : 0;
  u64 quoted = skb->len - offset;
  if (quoted > QUOTED_BYTES) quoted = QUOTED_BYTES;
  if (!IS_FROM_1_TO(quoted, QUOTED_BYTES) || load_bytes(skb, offset, icmp->quoted, quoted)) return -1;
  bool is_ipv6 = icmp->quoted[0] >> 4 == 6;
  u32 header = is_ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
  u64 size = ICMP_HEADER_SIZE + quoted;
  if (resize(skb, offset, offset + header + size)) return -1;
  if (is_ipv6) {
    icmp->type = error == TOO_BIG ? ICMPV6_TOO_BIG : ICMPV6_TIME_EXCEEDED;
    if (write_ipv6_header(skb, offset, icmp, size, own)) return -1;
  } else {
    icmp->type = error == TOO_BIG ? ICMP_UNREACHABLE : ICMP_TIME_EXCEEDED;
    icmp->code = error == TOO_BIG ? ICMP_FRAGMENTATION_NEEDED : 0;
    if (write_ipv4_header(skb, offset, icmp, size, own)) return -1;
  }
  if (!IS_FROM_1_TO(size, sizeof *icmp)) return -1;
  return store_bytes(skb, offset + header, icmp, size, 0) ? -1 : 0;
}

// The gateway of the kernel's route to the packet's sender, or -1 if that route is not into dSDN.
GLOBAL int gateway_to_sender(struct __sk_buff *skb, u32 offset) {
  struct settings *settings = get_settings();
  struct flow flow = {};
  if (!settings || !read_flow(skb, offset, &flow)) return -1;
  struct bpf_fib_lookup query = {
      .family = flow.is_ipv6 ? AF_INET6 : AF_INET, .length = QUOTED_BYTES, .ifindex = settings->device};
  __builtin_memcpy(query.destination, flow.source, 16);
  if (fib_lookup(skb, &query, sizeof query, 0) || query.ifindex != settings->device) return -1;
  return query.destination_mac[4] << 8 | query.destination_mac[5];
}

// For a labelled packet. A core without BGP may have no route to the sender: the error then goes on
// under the packet's own labels, and the egress routes it back (RFC 3032 §2.3.2).
GLOBAL int report_from_core(struct __sk_buff *skb, u32 error, u32 mtu) {
  u32 offset = payload_offset(skb);
  if (!offset || !deserves_error(skb, offset)) return DROP;
  int gateway = gateway_to_sender(skb, offset);
  if (gateway < 0) {
    if (lower_ttl(skb, MAX_TTL) || write_error(skb, offset, error, mtu, 1)) return DROP;
    return recirculate();
  }
  if (pop_labels(skb, (offset - ETH_SIZE) / LABEL_SIZE) || write_error(skb, ETH_SIZE, error, mtu, 1)) return DROP;
  struct device_header header = {.gateway = be16(gateway), .type = skb->protocol};
  return write_device_header(skb, header) ? DROP : recirculate();
}

// The kernel routes this error, and undoes any NAT in it. It would refuse one from its own address.
GLOBAL int report_from_headend(struct __sk_buff *skb, u32 mtu) {
  if (!deserves_error(skb, ETH_SIZE) || write_error(skb, ETH_SIZE, TOO_BIG, mtu, 0)) return DROP;
  return hand_to_kernel(skb);
}
