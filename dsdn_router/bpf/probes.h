// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Link probes. One has our label for a link, the neighbour's label for the way back, and PROBE_LABEL. So
// any forwarder returns it, and no process there is needed. ebpf/link_probes.py has the same layouts.
#pragma once

#include "device.h"
#include "packet.h"
#include "tables.h"

enum { PROBE_LABEL = 0xFFFFF, PROBE_CLASS = 7, MAX_PROBED_LINKS = 512 };
// A round trip may take this many intervals.
enum { PROBES_IN_FLIGHT = 128 };
enum { RETURNS_TO_COME_UP = 3 };
// More than the first lost in a row is an outage, and counts for nothing. A shorter one counts for little.
enum { LONGEST_LOSS = 10, MOST_COUNTED_IN_A_ROW = 3 };
// Probes come too seldom for the FIB to stay in the processor's cache. So a link remembers its label's
// next hop for this many, its neighbour's included.
enum { SHORTCUTS = 32 };
enum probe_status { PROBES_WAITING = 0, PROBES_UP = 1, PROBES_DOWN = 2 };

struct probe {
  // First, so that nothing takes it for IP.
  u16 zero, slot;
  u32 secret, number;
  // How many of this link's probes the neighbour has sent back. 0 if it does not count them.
  u32 reflected;
  u64 sent_ns;
  // Of a probe that is padded to test the MTU, the frame's size. Otherwise 0.
  u32 size;
  // Its sender's status, as BFD tells it: an end that still receives cannot see a one-way failure by itself.
  u32 status;
};

struct probed_link {
  // The router's process writes these. A slot that was never used has no secret.
  u32 secret, ifindex, out_label, back_label, interval_ms, multiplier;
  u32 status;
  // Kept here for the next process: the real MTU, while it is under the interface's.
  u32 mtu;
  // Times that it has gone down.
  u32 failures;
  // It reads these, and resets the first two. Loss is in halves, for a probe that may be lost either way.
  u32 least_round_trip_us, largest_size, counted, lost_halves;
  // Something has arrived on the port since the last probe.
  u32 heard;
  u32 sent, overdue, silent_intervals, announced_status;
  u32 last_returned, last_reflected, in_a_row, reflections;
  // How many more probes may take the remembered next hop, and that next hop.
  int shortcuts;
  u32 hop_slot;
  struct macs macs;
  u64 round_trip_ns;
  u64 sent_ns[PROBES_IN_FLIGHT];
};

MAP(probed_links, MAP_ARRAY, u32, struct probed_link, MMAPABLE);

INLINE struct probed_link *probes_of(u32 ifindex) {
  u32 slot = port_flags(ifindex) >> PORT_SLOT_SHIFT;
  return slot ? map_lookup(&probed_links, &slot) : 0;
}

// Returns the port's slot.
INLINE u32 note_arrival(struct __sk_buff *skb) {
  u32 slot = port_flags(skb->ifindex) >> PORT_SLOT_SHIFT;
  struct probed_link *link = slot ? map_lookup(&probed_links, &slot) : 0;
  // Reading first keeps the cache line shared between processors.
  if (link && !link->heard) link->heard = 1;
  return slot;
}

INLINE bool is_probe_label(u32 entry) {
  return entry >> LABEL_SHIFT == PROBE_LABEL && entry & BOTTOM;
}

GLOBAL int is_probe(struct __sk_buff *skb) {
  u32 last, end = skb->protocol == be16(ETH_MPLS) ? end_of_labels(skb) : 0;
  return end && !load_bytes(skb, end - LABEL_SIZE, &last, sizeof last) && is_probe_label(be32(last));
}

INLINE void declare_down(struct probed_link *link) {
  link->in_a_row = 0;
  // A process may stall for longer than probes would wait, so hellos judge such a link.
  if (link->status != PROBES_UP || port_flags(link->ifindex) & PORT_OF_A_PROCESS) return;
  link->status = PROBES_DOWN;
  link->failures++;
}

// Returns our count of the neighbour's probes, with which it can tell which way the lost ones went.
INLINE u32 count_reflection(struct probed_link *link, u32 its_status) {
  bool ours_are_lost = (int)(link->overdue - link->last_returned) >= 2;
  if (its_status == PROBES_DOWN && ours_are_lost) declare_down(link);
  return ++link->reflections;
}

// For a packet of the probes' class, whose top label the FIB has led to this next hop.
GLOBAL int note_switched(struct __sk_buff *skb, u32 label, const struct next_hop *hop, u32 hop_slot) {
  enum { START = ETH_SIZE + 2 * LABEL_SIZE };
  struct probed_link *link = hop ? probes_of(hop->ifindex) : 0;
  if (!link) return 0;
  if (label == link->out_label && !hop->depth && !hop->outer_version) {
    link->hop_slot = hop_slot;
    link->macs = hop->macs;
    link->shortcuts = SHORTCUTS;
  }
  u32 word;
  if (LOAD(skb, ETH_SIZE + LABEL_SIZE, word) || !is_probe_label(be32(word))) return 0;
  if (LOAD(skb, START + __builtin_offsetof(struct probe, size), word) || word) return 0;
  if (LOAD(skb, START + __builtin_offsetof(struct probe, status), word)) return 0;
  word = count_reflection(link, word);
  return store_bytes(skb, START + __builtin_offsetof(struct probe, reflected), &word, sizeof word, 0);
}

// Readies a frame for the remembered next hop, and counts it there. False if it must go through the FIB.
INLINE bool take_shortcut(struct __sk_buff *skb, struct probed_link *link) {
  if (link->status != PROBES_UP || link->shortcuts <= 0) return 0;
  struct counter *counter = map_lookup(&counters, &link->hop_slot);
  struct macs macs = link->macs;
  if (!counter || STORE(skb, 0, macs)) return 0;
  link->shortcuts--;
  __sync_fetch_and_add(&counter->packets, 1);
  __sync_fetch_and_add(&counter->octets, skb->len);
  skb->priority = PRIORITY_BASE + PROBE_CLASS;
  return 1;
}

// Whether the frame was the neighbour's probe, and is now ready to leave by the port that it came in on.
GLOBAL int turn_probe_round(struct __sk_buff *skb, u32 slot) {
  struct probed_link *link = map_lookup(&probed_links, &slot);
  u32 top, last;
  if (!link || LOAD(skb, ETH_SIZE, top) || be32(top) >> LABEL_SHIFT != link->out_label) return 0;
  if (be32(top) & BOTTOM || LOAD(skb, ETH_SIZE + LABEL_SIZE, last) || !is_probe_label(be32(last))) return 0;
  struct probe probe;
  if (load_bytes(skb, ETH_SIZE + 2 * LABEL_SIZE, &probe, sizeof probe) || probe.size) return 0;
  if (!take_shortcut(skb, link)) return 0;
  probe.reflected = count_reflection(link, probe.status);
  // Moving the rest up is quicker than a pop, and leaves four bytes of padding.
  return !STORE(skb, ETH_SIZE, last) && !store_bytes(skb, ETH_SIZE + LABEL_SIZE, &probe, sizeof probe, 0);
}

INLINE void count_loss(struct probed_link *link, u32 missing, u32 reflected) {
  u32 lost_returning = reflected - link->last_reflected - 1;
  bool knows_way = reflected && link->last_reflected && lost_returning <= missing;
  u32 halves = knows_way ? 2 * (missing - lost_returning) : missing;
  link->counted += missing + 1;
  link->lost_halves += halves < 2 * MOST_COUNTED_IN_A_ROW ? halves : 2 * MOST_COUNTED_IN_A_ROW;
}

// Whether it was a probe of ours.
GLOBAL int take_returned_probe(struct __sk_buff *skb) {
  struct probe probe;
  if (load_bytes(skb, ETH_SIZE + LABEL_SIZE, &probe, sizeof probe)) return 0;
  u32 slot = probe.slot;
  struct probed_link *link = map_lookup(&probed_links, &slot);
  if (!link || !link->secret || link->secret != probe.secret) return 0;
  if (skb->ifindex == link->ifindex) link->heard = 1;
  if (probe.size) {
    if (probe.size > link->largest_size) link->largest_size = probe.size;
    return 1;
  }
  u32 missing = probe.number - link->last_returned - 1;
  if ((int)missing < 0) return 1;
  link->round_trip_ns = clock_ns() - probe.sent_ns;
  u32 microseconds = link->round_trip_ns / 1000 + 1;
  if (!link->least_round_trip_us || microseconds < link->least_round_trip_us)
    link->least_round_trip_us = microseconds;
  if (link->status == PROBES_UP && missing <= LONGEST_LOSS) count_loss(link, missing, probe.reflected);
  link->last_returned = probe.number;
  link->last_reflected = probe.reflected;
  link->in_a_row = missing ? 1 : link->in_a_row + 1;
  if (link->in_a_row >= RETURNS_TO_COME_UP) link->status = PROBES_UP;
  return 1;
}

// A link is down after some intervals in each of which a probe was due back, and nothing at all arrived.
// A full link delivers packets, and while our own process stalls none is due: neither raises an alarm.
GLOBAL int judge_link(u32 slot, u64 now) {
  struct probed_link *link = map_lookup(&probed_links, &slot);
  if (!link) return 0;
  u32 before = link->overdue;
  if (link->sent - link->overdue > PROBES_IN_FLIGHT) link->overdue = link->sent - PROBES_IN_FLIGHT;
  for (int step = 0; step < PROBES_IN_FLIGHT && link->overdue != link->sent; step++) {
    u64 place = (link->overdue + 1) % PROBES_IN_FLIGHT;
    if (link->sent_ns[place] + link->round_trip_ns > now) break;
    link->overdue++;
  }
  if (link->heard) {
    link->heard = link->silent_intervals = 0;
  } else if (link->overdue != before && ++link->silent_intervals >= link->multiplier) {
    declare_down(link);
  }
  return 0;
}

// Without a shortcut, it gives the frame to our own forwarder, which sends it as any other with that label.
GLOBAL int send_probe(struct __sk_buff *skb, u32 slot, u32 size, u64 now) {
  struct settings *settings = get_settings();
  struct probed_link *link = map_lookup(&probed_links, &slot);
  if (!settings || !link) return -1;
  enum { MARKS = PROBE_CLASS << CLASS_SHIFT | MAX_TTL };
  u32 labels[] = {be32(link->out_label << LABEL_SHIFT | MARKS), be32(link->back_label << LABEL_SHIFT | MARKS),
                  be32(PROBE_LABEL << LABEL_SHIFT | MARKS | BOTTOM)};
  struct probe probe = {.slot = slot, .secret = link->secret, .sent_ns = now, .size = size, .status = link->status};
  if (!size) {
    probe.number = ++link->sent;
    link->sent_ns[probe.number % PROBES_IN_FLIGHT] = now;
  }
  if (!size && take_shortcut(skb, link)) {
    if (store_bytes(skb, ETH_SIZE, labels + 1, 2 * LABEL_SIZE, 0)) return -1;
    if (store_bytes(skb, ETH_SIZE + 2 * LABEL_SIZE, &probe, sizeof probe, 0)) return -1;
    return clone_redirect(skb, link->ifindex, 0);
  }
  if (store_bytes(skb, ETH_SIZE, labels, sizeof labels, 0)) return -1;
  if (store_bytes(skb, ETH_SIZE + sizeof labels, &probe, sizeof probe, 0)) return -1;
  return clone_redirect(skb, settings->device_end, AS_RECEIVED);
}

// 1 if the link's status has changed, 0 if not, and -1 past the last slot.
GLOBAL int tick_link(struct __sk_buff *skb, u32 slot, u64 now) {
  struct probed_link *link = map_lookup(&probed_links, &slot);
  if (!link || !link->secret) return -1;
  if (!link->ifindex || !link->out_label || !link->back_label) return 0;
  // Ticks come at the shortest of the links' intervals, and the last one's probe may have left late.
  u64 since = now - link->sent_ns[link->sent % PROBES_IN_FLIGHT];
  if (since >= link->interval_ms * 750000ull) {
    judge_link(slot, now);
    send_probe(skb, slot, 0, now);
  }
  u32 status = link->status, announced = link->announced_status;
  link->announced_status = status;
  return status != announced;
}

// Attached nowhere: the router's process runs it on a frame. One that names a slot and a size is padded
// and sent once. Any other is a tick, for all links, which returns whether a status has changed.
SEC("tc") int dsdn_probe(struct __sk_buff *skb) {
  struct probe request;
  if (load_bytes(skb, ETH_SIZE + 3 * LABEL_SIZE, &request, sizeof request)) return 0;
  u64 now = clock_ns();
  if (request.size) return change_tail(skb, request.size, 0) ? -1 : send_probe(skb, request.slot, request.size, now);
  int changed = 0;
  for (u32 slot = 1; slot <= MAX_PROBED_LINKS; slot++) {
    int result = tick_link(skb, slot, now);
    if (result < 0) break;
    changed |= result;
  }
  return changed;
}
