// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// The little of Linux's eBPF interface that the forwarder uses. The numbers are its stable ABI.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef _Bool bool;

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
// The verifier checks such a function once, and not along each path that reaches it.
#define GLOBAL __attribute__((noinline))

// Keeps the compiler from moving a check of bounds to a copy, where the verifier would not see it.
#define OPAQUE(value) asm volatile("" : "+r"(value))

#define be16(value) __builtin_bswap16(value)
#define be32(value) __builtin_bswap32(value)

struct bpf_sock {
  u32 bound_dev_if;
};

struct __sk_buff {
  u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
  u32 priority, ingress_ifindex, ifindex, tc_index;
  u32 unused[6], tc_classid;
  u32 data, data_end;
  u32 also_unused[20];
  u32 gso_segs;
  struct bpf_sock *sk;
  u32 gso_size;
};

struct bpf_fib_lookup {
  u8 family, protocol;
  u16 source_port, destination_port, length;
  u32 ifindex, tos, source[4], destination[4], vlan;
  u8 source_mac[6], destination_mac[6];
};

struct bpf_spin_lock {
  u32 val;
};

// PASS leaves the packet to any other filters, and then to the kernel.
// CONSUMED drops it too, but tells the kernel that it was sent: otherwise its later fragments would not be.
enum verdict { PASS = -1, DROP = 2, CONSUMED = 4 };
enum { PACKET_HOST = 0 };
enum { AF_INET = 2, AF_INET6 = 10 };
enum { ROOM_AFTER_MAC = 1 };
enum redirect_flags { AS_RECEIVED = 1 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PERCPU_ARRAY = 6, MAP_LPM_TRIE = 11 };
enum { NO_PREALLOC = 1, MMAPABLE = 1 << 10 };

// libbpf reads a map's definition from the types of these fields. The loader sets the sizes.
#define MAP(name, kind, key_type, value_type, flags) \
  struct {                                           \
    int (*type)[kind];                               \
    int (*map_flags)[flags];                         \
    int (*max_entries)[1];                           \
    key_type *key;                                   \
    value_type *value;                               \
  } name SEC(".maps")

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static u64 (*const clock_ns)(void) = (void *)5;
static long (*const store_bytes)(void *skb, u32 offset, const void *from, u32 size, u64 flags) = (void *)9;
static long (*const clone_redirect)(void *skb, u32 ifindex, u64 flags) = (void *)13;
static long (*const vlan_push)(void *skb, u16 protocol, u16 tag) = (void *)18;
static long (*const vlan_pop)(void *skb) = (void *)19;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const load_bytes)(const void *skb, u32 offset, void *to, u32 size) = (void *)26;
static long (*const csum_diff)(void *from, u32 from_size, void *to, u32 to_size, u32 seed) = (void *)28;
static long (*const change_tail)(void *skb, u32 size, u64 flags) = (void *)38;
static long (*const change_head)(void *skb, u32 size, u64 flags) = (void *)43;
static long (*const adjust_room)(void *skb, int growth, u32 where, u64 flags) = (void *)50;
static long (*const fib_lookup)(void *skb, struct bpf_fib_lookup *query, int size, u32 flags) = (void *)69;
static long (*const read_kernel)(void *to, u32 size, const void *from) = (void *)113;
static u64 (*const jiffies)(void) = (void *)118;
