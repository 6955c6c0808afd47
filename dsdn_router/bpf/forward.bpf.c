// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// The forwarder. The kernel routes IP; this puts labels on what it routes into dSDN, and switches them.
// trace.py makes the same decisions.

#include "admission.h"
#include "choose.h"
#include "device.h"
#include "fragment.h"
#include "icmp.h"
#include "probes.h"
#include "udp.h"

// The kernel lets only such programs read its memory, as kernel.h does.
char licence[] SEC("license") = "GPL";

// Here and below, `marks` holds a label's class and TTL bits.
GLOBAL int push_labels(struct __sk_buff *skb, const struct next_hop *hop, u32 marks) {
  if (!hop) return -1;
  u32 depth = hop->depth, bottom = skb->protocol == be16(ETH_MPLS) ? 0 : BOTTOM;
  if (change_head(skb, depth * LABEL_SIZE, 0)) return -1;
  for (u64 place = 0; place < MAX_STACK; place++) {
    OPAQUE(depth);
    if (place >= depth) break;
    u32 label = be32(hop->labels[place] << LABEL_SHIFT | marks | (place + 1 == depth ? bottom : 0));
    if (STORE(skb, ETH_SIZE + place * LABEL_SIZE, label)) return -1;
  }
  return 0;
}

// -1 if there is no IP header. On its own since all the frames of a chain of calls share 512 bytes of
// stack, and Linux 6.1 rounds each up to 32.
GLOBAL int may_fragment(struct __sk_buff *skb, u32 offset) {
  struct flow flow = {};
  return read_flow(skb, offset, &flow) ? flow.may_fragment : -1;
}

// `room` is the size of the largest frame, as the packet is now, that the next hop could take.
GLOBAL int handle_too_big(struct __sk_buff *skb, u32 room) {
  u32 offset = payload_offset(skb);
  if (!offset || room <= offset) return DROP;
  int may_split = may_fragment(skb, offset);
  if (may_split < 0) return DROP;
  u32 mtu = room - offset;
  if (may_split && !skb->gso_size && fragment(skb, offset, mtu)) return CONSUMED;
  return is_ip(skb) ? report_from_headend(skb, mtu) : report_from_core(skb, TOO_BIG, mtu);
}

INLINE int transmit_without_ethernet(struct __sk_buff *skb, const struct next_hop *hop, u32 traffic_class) {
  struct device_header header = {
      .action = TRANSMIT, .traffic_class = traffic_class, .ifindex = hop->ifindex, .type = skb->protocol};
  if (hop->depth || !is_ip(skb)) {
    header.type = be16(hop->outer_version == 6 ? ETH_IPV6 : ETH_IPV4);
    if (wrap_in_udp(skb, hop, traffic_class)) return DROP;
  }
  return write_device_header(skb, header) ? DROP : recirculate();
}

INLINE int transmit(struct __sk_buff *skb, const struct next_hop *hop, u32 traffic_class) {
  struct macs macs = hop->macs;
  u16 type = hop->depth ? be16(ETH_MPLS) : skb->protocol;
  if (STORE(skb, 0, macs) || STORE(skb, sizeof macs, type)) return DROP;
  skb->priority = PRIORITY_BASE + traffic_class;
  return redirect(hop->ifindex, 0);
}

GLOBAL int send(struct __sk_buff *skb, const struct next_hop *hop, u32 slot, u32 pops, u32 marks) {
  u32 traffic_class = marks >> CLASS_SHIFT & 7, ttl = marks & TTL_MASK;
  struct counter *counter = map_lookup(&counters, &slot);
  if (!hop || !counter) return DROP;
  if (!pops && !is_ip(skb)) pops = hop->pop;
  u32 growth = (hop->depth - pops) * LABEL_SIZE;
  if (hop->outer_version && payload_offset(skb) + growth > ETH_SIZE) growth += outer_size(hop->outer_version);

  // An offloaded packet stands for several on the wire. Only a headend of the first release sends one.
  u32 frames = 1, headers = 0, frame_size = skb->len;
  if (skb->gso_segs > 1) {
    frames = skb->gso_segs;
    headers = segment_headers(skb);
    frame_size = headers + skb->gso_size;
  }
  u32 room = hop->mtu + ETH_SIZE - growth;
  // A probe is there to find out whether the link takes more by now.
  if (frame_size > room && !is_probe(skb)) return handle_too_big(skb, room);

  u32 octets = skb->len + (frames - 1) * headers + frames * growth;
  // At a headend there is nothing to pop, and the kernel has lowered the TTL.
  if (!is_ip(skb) && ((pops == 1 ? pop_label(skb) : pop_labels(skb, pops)) || lower_ttl(skb, ttl))) return DROP;
  if (hop->depth && push_labels(skb, hop, marks)) return DROP;
  __sync_fetch_and_add(&counter->packets, frames);
  __sync_fetch_and_add(&counter->octets, octets);
  if (hop->outer_version) return transmit_without_ethernet(skb, hop, traffic_class);
  return transmit(skb, hop, traffic_class);
}

INLINE struct prefix_route *longest_match(struct prefix key, u32 table) {
  key.table += table;
  return map_lookup(&prefixes, &key);
}

// The kernel has chosen a route, whose gateway this is, and has lowered the TTL.
GLOBAL int route(struct __sk_buff *skb, u32 gateway) {
  struct settings *settings = get_settings();
  struct flow flow = {};
  if (!settings || !read_flow(skb, ETH_SIZE, &flow)) return DROP;
  if (stays_on_link(flow.source, flow.is_ipv6) || stays_on_link(flow.destination, flow.is_ipv6)) return DROP;

  struct prefix key = {.bits = flow.is_ipv6 ? 32 + 128 : 32 + 32, .table = flow.is_ipv6};
  __builtin_memcpy(key.address, flow.destination, sizeof key.address);
  struct prefix_route *found = longest_match(key, settings->default_table);
  if (gateway && (!found || found->gateway != gateway)) {
    // The route is not our own but, say, BGP's. It goes as the prefix that it resolves through.
    struct prefix *behind = map_lookup(&gateways, &gateway);
    if (!behind) return DROP;
    key = *behind;
    found = longest_match(key, settings->default_table);
  }
  u32 dscp = flow.dscp % 64, table = settings->table_of_dscp[dscp];
  if (table != settings->default_table) found = longest_match(key, table) ?: found;
  u32 slot, marks = settings->traffic_class_of_dscp[dscp] << CLASS_SHIFT | flow.ttl;
  struct next_hop *hop = found ? find_next_hop(skb, found->group, &flow, &slot) : 0;
  return hop ? send(skb, hop, slot, 0, marks) : DROP;
}

// The group of the entry for the top two labels, or 0. On its own to keep its key off the caller's stack.
GLOBAL int match_two_labels(struct __sk_buff *skb, u32 top) {
  u32 second;
  if (top & BOTTOM || LOAD(skb, ETH_SIZE + LABEL_SIZE, second)) return 0;
  u64 key = (u64)(top >> LABEL_SHIFT) << 32 | be32(second) >> LABEL_SHIFT;
  u32 *group = map_lookup(&two_labels, &key);
  return group ? *group : 0;
}

// In place of an entry's count of pops.
enum { TWO_LABELS = DEEPEST_STACK + 1 };

GLOBAL int switch_label(struct __sk_buff *skb) {
  u32 top;
  if (LOAD(skb, ETH_SIZE, top)) return DROP;
  top = be32(top);
  if (is_probe_label(top) && take_returned_probe(skb)) return CONSUMED;
  u32 label = top >> LABEL_SHIFT, ttl = top & TTL_MASK;
  u32 group = match_two_labels(skb, top), pops = TWO_LABELS;
  if (!group) {
    struct label_route *entry = map_lookup(&labels, &label);
    // The kernel drops it, unless another protocol has given it the label.
    if (!entry) return PASS;
    group = entry->group;
    pops = entry->pops;
  }
  if (ttl <= 1) return report_from_core(skb, TIME_EXCEEDED, 0);
  u32 slot, marks = (top & 7 << CLASS_SHIFT) | (ttl - 1);
  struct next_hop *hop = find_next_hop(skb, group, 0, &slot);
  if (hop && marks >> CLASS_SHIFT == PROBE_CLASS && !(top & BOTTOM)) note_switched(skb, label, hop, slot);
  // Of two labels the first is always popped, and the next hop acts on the second.
  return hop ? send(skb, hop, slot, pops == TWO_LABELS ? 1 + hop->pop : pops, marks) : DROP;
}

// On each port. IP is the kernel's.
SEC("tc") int dsdn_ingress(struct __sk_buff *skb) {
  u32 top = 0;
  bool is_ours = skb->protocol == be16(ETH_MPLS) && skb->pkt_type == PACKET_HOST && !skb->vlan_present;
  if (is_ours && LOAD(skb, ETH_SIZE, top)) return DROP;
  top = be32(top);
  // Our own probe names its link, which saves looking up the port.
  if (is_probe_label(top) && take_returned_probe(skb)) return CONSUMED;
  u32 slot = note_arrival(skb);
  if (!is_ours) return PASS;
  if ((top >> CLASS_SHIFT & 7) == PROBE_CLASS && turn_probe_round(skb, slot)) return redirect(skb->ifindex, 0);
  return switch_label(skb);
}

// On each port that the config says is not core.
SEC("tc") int dsdn_no_labels(struct __sk_buff *skb) {
  return skb->protocol == be16(ETH_MPLS) && !skb->vlan_present ? DROP : PASS;
}

// On each port that carries only IP.
SEC("tc") int dsdn_ip_ingress(struct __sk_buff *skb) {
  note_arrival(skb);
  return port_flags(skb->ifindex) & PORT_CORE ? unwrap_udp(skb) : PASS;
}

// Where the kernel sends into our veth, and still knows where the packet came from.
SEC("tc") int dsdn_admit(struct __sk_buff *skb) {
  struct device_header header;
  if (!is_ip(skb) || LOAD(skb, 0, header)) return DROP;
  u32 port = forbidden_origin(skb);
  if (port) return refuse(port);
  return must_cross_veth(skb) ? PASS : route(skb, be16(header.gateway));
}

// At the other end of the veth.
SEC("tc") int dsdn_forward(struct __sk_buff *skb) {
  struct device_header header;
  if (skb->protocol == be16(ETH_MPLS)) {
    int verdict = switch_label(skb);
    return verdict == PASS ? DROP : verdict;
  }
  if (!is_ip(skb) || LOAD(skb, 0, header)) return DROP;
  if (header.prefix != be16(DEVICE_MAC_PREFIX)) return DROP;
  if (header.action == ROUTE) return route(skb, be16(header.gateway));
  skb->priority = PRIORITY_BASE + header.traffic_class;
  return redirect(header.ifindex, 0);
}
