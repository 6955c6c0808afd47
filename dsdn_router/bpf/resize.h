// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Changing a frame's length, for a caller that is about to write all of it but the headers.
#pragma once

#include "packet.h"

enum { LONGEST_IP_HEADER = 60, LARGEST_ADJUSTMENT = 0xFFF, MOST_ADJUSTMENTS = 17 };

struct headers {
  u8 bytes[ETH_SIZE + DEEPEST_STACK * LABEL_SIZE + LONGEST_IP_HEADER];
};
MAP(saved_headers, MAP_PERCPU_ARRAY, u32, struct headers, 0);

// Has the kernel take a labelled frame for IP, by the means that pop_label uses. No byte moves.
INLINE long pass_for_ip(struct __sk_buff *skb) {
  u16 type = be16(ETH_IPV4);
  if (vlan_push(skb, be16(ETH_VLAN), 0) || vlan_push(skb, be16(ETH_VLAN), 0)) return -1;
  return STORE(skb, ETH_SIZE + 2, type) || vlan_pop(skb) || vlan_pop(skb);
}

// Keeps all up to the end of the IP header at `offset`. The frame must be recirculated if it has labels.
GLOBAL int resize(struct __sk_buff *skb, u32 offset, u32 size) {
  if (!change_tail(skb, size, 0)) return 0;
  // That is refused for a packet that a tunnel of this machine has made. Its front can still be changed.
  u32 only = 0;
  struct headers *saved = map_lookup(&saved_headers, &only);
  u64 kept = offset + LONGEST_IP_HEADER;
  if (kept > size) kept = size;
  if (kept > skb->len) kept = skb->len;
  if (!saved || !IS_FROM_1_TO(kept, sizeof *saved) || load_bytes(skb, 0, saved, kept)) return -1;
  if (!is_ip(skb) && pass_for_ip(skb)) return -1;
  for (int step = 0; step < MOST_ADJUSTMENTS && skb->len != size; step++) {
    int growth = size - skb->len;
    if (adjust_room(skb, growth < -LARGEST_ADJUSTMENT ? -LARGEST_ADJUSTMENT : growth, ROOM_AFTER_MAC, 0)) return -1;
  }
  return IS_FROM_1_TO(kept, sizeof *saved) && !store_bytes(skb, 0, saved, kept, 0) ? 0 : -1;
}
