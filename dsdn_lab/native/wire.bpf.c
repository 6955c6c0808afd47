// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// On the egress of a lab's port: loses a share of the packets, and hands the rest to delay_line.cpp.
// A ring buffer carries them there, since a device would be one more port in the router's namespace.

#include "wire.h"

#include "../../dsdn_router/bpf/kernel.h"

char licence[] SEC("license") = "GPL";

enum { MAP_RINGBUF = 27, NO_WAKEUP = 1 };
static u32 (*const random_number)(void) = (void *)7;
static u32 (*const processor)(void) = (void *)8;
static long (*const ring_output)(void *ring, void *data, u64 size, u64 flags) = (void *)130;

// libbpf ignores a name from its three underscores on.
struct sk_buff___unfinished {
  u8 *head, *data;
  u16 csum_start, csum_offset;
} __attribute__((preserve_access_index));
#define FIELD(skb, field) read_word((void *)skb + OFFSET(sk_buff___unfinished, field))

struct parcel {
  struct waybill waybill;
  u8 frame[MAX_FRAME];
};

MAP(wires, MAP_ARRAY, u32, struct wire, MMAPABLE);
// One for each processor. A per-CPU map holds nothing this large.
MAP(parcels, MAP_ARRAY, u32, struct parcel, 0);
struct {
  int (*type)[MAP_RINGBUF];
  int (*max_entries)[4096];
} ring SEC(".maps");

// The filter's class id is the wire's number. What is lost counts as sent, as on a real wire.
SEC("tc") int lab_wire(struct __sk_buff *skb) {
  u32 number = skb->tc_classid, place = processor();
  struct wire *wire = map_lookup(&wires, &number);
  if (!wire || skb->mark == DELAYED_MARK) return PASS;
  if (random_number() < wire->loss) return CONSUMED;
  // When a delay has ended, no packet may overtake those that are still held.
  if (!wire->delay_ns && !wire->held) return PASS;

  struct parcel *parcel = map_lookup(&parcels, &place);
  u64 size = skb->len;
  OPAQUE(size);
  if (!parcel || size < 1 || size > MAX_FRAME || load_bytes(skb, 0, parcel->frame, size)) return CONSUMED;
  parcel->waybill = (struct waybill){clock_ns() + wire->delay_ns, number, skb->priority, skb->gso_size};
  if (is_unfinished(skb)) {
    parcel->waybill.checksum_start = FIELD(skb, csum_start) - (FIELD(skb, data) - FIELD(skb, head));
    parcel->waybill.checksum_offset = FIELD(skb, csum_offset);
  }
  __sync_fetch_and_add(&wire->held, 1);
  if (ring_output(&ring, parcel, sizeof parcel->waybill + size, NO_WAKEUP)) __sync_fetch_and_add(&wire->held, -1);
  return CONSUMED;
}
