// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Fragments an IPv4 packet beneath its labels, if it has any (RFC 3032 §3.4).
#pragma once

#include "device.h"
#include "resize.h"

enum { LARGEST_PAYLOAD = 16000, MOST_FRAGMENTS = 64, FRAGMENT_UNIT = 8, SMALLEST_IPV4_MTU = 68 };

struct original {
  struct ipv4 ip;
  // Twice what it holds, since the verifier bounds a piece's start and its size apart.
  u8 payload[2 * LARGEST_PAYLOAD];
};
MAP(originals, MAP_PERCPU_ARRAY, u32, struct original, 0);

INLINE u32 header_size(const struct ipv4 *ip) { return 4 * (ip->version_and_size & 0xF); }

// Makes the packet into one piece of the original, and sends a copy of it round again.
GLOBAL int send_fragment(struct __sk_buff *skb, u32 offset, u64 start, u64 size, u32 is_last) {
  u32 only = 0;
  struct original *original = map_lookup(&originals, &only);
  struct settings *settings = get_settings();
  if (!original || !settings) return -1;
  struct ipv4 ip = original->ip;
  u32 header = header_size(&ip);
  u16 length = header + size;
  u16 place = (be16(ip.fragment) + start / FRAGMENT_UNIT) | (is_last ? 0 : MORE_FRAGMENTS);
  update_checksum(&ip, be16(ip.length), length);
  update_checksum(&ip, be16(ip.fragment), place);
  ip.length = be16(length);
  ip.fragment = be16(place);
  if (resize(skb, offset, offset + length) || store_bytes(skb, offset, &ip, sizeof ip, 0)) return -1;
  OPAQUE(start);
  if (start > LARGEST_PAYLOAD || !IS_FROM_1_TO(size, LARGEST_PAYLOAD)) return -1;
  if (store_bytes(skb, offset + header, original->payload + start, size, 0)) return -1;
  return clone_redirect(skb, settings->device_end, AS_RECEIVED) ? -1 : 0;
}

// Returns 0 if the packet is too large for this, and is still whole. Otherwise it is used up.
GLOBAL int fragment(struct __sk_buff *skb, u32 offset, u32 mtu) {
  u32 only = 0;
  struct original *original = map_lookup(&originals, &only);
  if (!original || mtu < SMALLEST_IPV4_MTU) return 0;
  if (load_bytes(skb, offset, &original->ip, sizeof original->ip)) return 0;
  u32 header = header_size(&original->ip);
  u64 total = (u32)(be16(original->ip.length) - header), piece = (mtu - header) / FRAGMENT_UNIT * FRAGMENT_UNIT;
  if (total > piece * MOST_FRAGMENTS) return 0;
  if (!IS_FROM_1_TO(total, LARGEST_PAYLOAD) || load_bytes(skb, offset + header, original->payload, total)) return 0;
  for (u32 count = 0; count < MOST_FRAGMENTS; count++) {
    u64 start = count * piece, left = total - start;
    if (send_fragment(skb, offset, start, left < piece ? left : piece, left <= piece) || left <= piece) break;
  }
  return 1;
}
