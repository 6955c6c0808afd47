// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// From a group to a next hop that can send.
#pragma once

#include "carrier.h"
#include "packet.h"
#include "tables.h"

GLOBAL int is_usable(struct __sk_buff *skb, u32 slot, u32 least) {
  struct next_hop *hop = map_lookup(&next_hops, &slot);
  return hop && hop->ifindex && link_state(skb, hop->ifindex) >= least;
}

// A next hop of this one group, or 0. Only the flows of dead members move, and they spread by weight.
GLOBAL int choose_member(struct __sk_buff *skb, u32 slot, u32 hash, u32 least) {
  struct group *group = map_lookup(&groups, &slot);
  if (!group) return 0;
  u32 chosen = group->buckets[hash % BUCKETS];
  if (is_usable(skb, chosen, least)) return chosen;
  u32 total = 0;
  chosen = 0;
  for (u32 place = 0; place < MAX_MEMBERS; place++) {
    u32 member = group->members[place], weight = group->weights[place];
    if (!member) break;
    if (!is_usable(skb, member, least)) continue;
    total += weight;
    if (mix(hash, place + 1) % total < weight) chosen = member;
  }
  return chosen;
}

GLOBAL int choose(struct __sk_buff *skb, u32 slot, u32 hash, u32 least) {
  for (int level = 0; level <= MAX_BACKUPS && slot; level++) {
    u32 chosen = choose_member(skb, slot, hash, least);
    if (chosen) return chosen;
    struct group *group = map_lookup(&groups, &slot);
    slot = group ? group->backup : 0;
  }
  return 0;
}

GLOBAL int hash_beneath_labels(struct __sk_buff *skb) {
  struct settings *settings = get_settings();
  struct flow flow = {};
  int offset = end_of_labels(skb);
  if (offset) read_flow(skb, offset, &flow);
  return settings ? hash_flow(&flow, settings->hash_seed) : 0;
}

// As `choose`, with the least work for a flow whose own next hop is usable. Also gives the slot.
INLINE struct next_hop *find_next_hop(struct __sk_buff *skb, u32 group_slot, const struct flow *flow, u32 *slot) {
  struct settings *settings = get_settings();
  struct group *group = map_lookup(&groups, &group_slot);
  if (!settings || !group) return 0;
  // Most groups have one next hop, and then need no hash.
  *slot = group->members[0];
  struct next_hop *hop = group->members[1] ? 0 : map_lookup(&next_hops, slot);
  if (hop && hop->ifindex && link_state(skb, hop->ifindex) == LINK_UP) return hop;
  u32 hash = flow ? hash_flow(flow, settings->hash_seed) : hash_beneath_labels(skb);
  // A silent link is better than none. This is also how probes get out to find that it is back.
  *slot = choose(skb, group_slot, hash, LINK_UP) ?: choose(skb, group_slot, hash, LINK_SILENT);
  return map_lookup(&next_hops, slot);
}
