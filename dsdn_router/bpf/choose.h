// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// From a group to a next hop that can send.
#pragma once

#include "carrier.h"
#include "packet.h"
#include "tables.h"

GLOBAL int is_usable(struct __sk_buff *skb, u32 slot) {
  struct next_hop *hop = map_lookup(&next_hops, &slot);
  return hop && hop->ifindex && link_is_up(skb, hop->ifindex);
}

// A next hop of this one group, or 0. Only the flows of dead members move, and they spread by weight.
GLOBAL int choose_member(struct __sk_buff *skb, u32 slot, u32 hash) {
  struct group *group = map_lookup(&groups, &slot);
  if (!group) return 0;
  u32 chosen = group->buckets[hash % BUCKETS];
  if (is_usable(skb, chosen)) return chosen;
  u32 total = 0;
  chosen = 0;
  for (u32 place = 0; place < MAX_MEMBERS; place++) {
    u32 member = group->members[place], weight = group->weights[place];
    if (!member) break;
    if (!is_usable(skb, member)) continue;
    total += weight;
    if (mix(hash, place + 1) % total < weight) chosen = member;
  }
  return chosen;
}

GLOBAL int choose(struct __sk_buff *skb, u32 slot, u32 hash) {
  for (int level = 0; level <= MAX_BACKUPS && slot; level++) {
    u32 chosen = choose_member(skb, slot, hash);
    if (chosen) return chosen;
    struct group *group = map_lookup(&groups, &slot);
    slot = group ? group->backup : 0;
  }
  return 0;
}

GLOBAL int choose_for_label(struct __sk_buff *skb, u32 slot) {
  struct settings *settings = get_settings();
  struct group *group = map_lookup(&groups, &slot);
  if (!settings || !group) return 0;
  // Most labels have one next hop, and then nothing beneath them needs reading.
  u32 first = group->members[0];
  if (!group->members[1] && is_usable(skb, first)) return first;
  struct flow flow = {};
  int offset = payload_offset(skb);
  if (offset) read_flow(skb, offset, &flow);
  return choose(skb, slot, hash_flow(&flow, settings->hash_seed));
}
