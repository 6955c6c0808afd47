// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// The FIB. ebpf/tables.py packs the same layouts; change LAYOUT_VERSION there with them.
#pragma once

#include "linux.h"

#define BUCKETS 256
#define MAX_MEMBERS 64
#define MAX_STACK 32
#define MAX_BACKUPS 3

struct settings {
  u32 hash_seed;
  u32 default_table;
  // The indexes of the two ends of our veth: the kernel's next hop, and where we take packets from it.
  u32 device, device_end;
  // The source of this router's ICMP errors, or 0.
  u32 ipv4_address, ipv6_address[4];
  u32 table_of_dscp[64];
  u8 traffic_class_of_dscp[64];
};

enum port_flags {
  PORT_CORE = 1,
  PORT_IGNORED = 2,
  PORT_IN_VRF = 4,
  // A tun or tap device: a process carries its packets.
  PORT_OF_A_PROCESS = 8,
};
// Above the flags is the port's slot in `probed_links`, or 0.
enum { PORT_SLOT_SHIFT = 16 };

// A table's number is even for IPv4, and one more for IPv6.
struct prefix {
  u32 bits;
  u32 table;
  u32 address[4];
};

struct prefix_route {
  u32 group;
  // The number of the gateway that the kernel's route to this prefix has.
  u32 gateway;
};

struct label_route {
  u32 group;
  u32 pops;
};

// Groups and next hops are keyed by slot, never 0. Their gRIBI names are for the next process.
struct name {
  u64 id;
  u32 instance;
};

struct group {
  struct name name;
  // Never taken here. It makes the kernel update a group in place, so that a reader meets only
  // old and new next hops of this group, and never memory that another group has been given.
  struct bpf_spin_lock lock;
  u32 backup;
  u32 members[MAX_MEMBERS];
  u32 weights[MAX_MEMBERS];
  u32 buckets[BUCKETS];
};

// The destination's and then our own.
struct macs {
  u32 words[3];
};

// Replaced whole and never in place, so that no packet gets half of each label stack.
struct next_hop {
  struct name name;
  // 0 while the interface or the neighbour's MAC address is unknown.
  u32 ifindex;
  u32 mtu;
  struct macs macs;
  // On a link that carries only IP, the version (4 or 6) and the addresses of the labels' outer header.
  u32 outer_version;
  u32 source[4], destination[4];
  u32 pop;
  u32 depth;
  u32 labels[MAX_STACK];
};

struct counter {
  u64 packets;
  u64 octets;
};

MAP(settings, MAP_ARRAY, u32, struct settings, 0);
MAP(ports, MAP_HASH, u32, u32, NO_PREALLOC);
MAP(prefixes, MAP_LPM_TRIE, struct prefix, struct prefix_route, NO_PREALLOC);
// One of the prefixes behind each gateway. Its table is 0 or 1, to be added to an instance's.
MAP(gateways, MAP_HASH, u32, struct prefix, NO_PREALLOC);
MAP(labels, MAP_HASH, u32, struct label_route, NO_PREALLOC);
// The group for a stack's top two labels. The first is the upper half of the key.
MAP(two_labels, MAP_HASH, u64, u32, NO_PREALLOC);
MAP(groups, MAP_HASH, u32, struct group, NO_PREALLOC);
MAP(next_hops, MAP_HASH, u32, struct next_hop, NO_PREALLOC);
MAP(counters, MAP_ARRAY, u32, struct counter, MMAPABLE);
// By port: packets from it that the kernel routed into dSDN, and that may not enter.
MAP(refusals, MAP_HASH, u32, u64, NO_PREALLOC);

INLINE struct settings *get_settings(void) {
  u32 only = 0;
  return map_lookup(&settings, &only);
}

INLINE u32 port_flags(u32 ifindex) {
  u32 *flags = map_lookup(&ports, &ifindex);
  return flags ? *flags : 0;
}
