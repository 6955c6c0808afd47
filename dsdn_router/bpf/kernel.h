// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Reading the kernel's own structures, for what tc does not show.
#pragma once

#include "linux.h"

// libbpf finds each field in the running kernel by its name.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct hlist_node {
  struct hlist_node *next;
};
struct hlist_head {
  struct hlist_node *first;
};
struct net {
  struct hlist_head *dev_index_head;
};
struct net_device {
  unsigned long state;
  int ifindex;
  unsigned char operstate;
  struct hlist_node index_hlist;
  struct {
    struct net *net;
  } nd_net;
};
struct sk_buff {
  struct net_device *dev;
  u8 ip_summed : 2;
};
#pragma clang attribute pop

enum field_fact { BYTE_OFFSET = 0, LEFT_SHIFT = 4, RIGHT_SHIFT = 5 };
#define FACT(type, field, fact) __builtin_preserve_field_info(((struct type *)0)->field, fact)
#define OFFSET(type, field) FACT(type, field, BYTE_OFFSET)

enum { CHECKSUM_PARTIAL = 3 };

// A failed read gives 0.
INLINE u64 read_word(const void *address) {
  u64 word;
  read_kernel(&word, sizeof word, address);
  return word;
}

// Whether the packet still waits for a device to cut it into segments or to fill in its checksum.
INLINE bool is_unfinished(struct __sk_buff *skb) {
  if (skb->gso_size) return 1;
  u64 bits = read_word((void *)skb + OFFSET(sk_buff, ip_summed));
  return bits << FACT(sk_buff, ip_summed, LEFT_SHIFT) >> FACT(sk_buff, ip_summed, RIGHT_SHIFT) == CHECKSUM_PARTIAL;
}
