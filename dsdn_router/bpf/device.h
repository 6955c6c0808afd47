// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Frames on our own veth. Their MAC addresses say what to do with them; kernel/device.py has the same.
#pragma once

#include "packet.h"
#include "tables.h"

// A packet's priority is this plus its traffic class, which HTB reads as a class from 1:10 to 1:17.
#define PRIORITY_BASE 0x10010

enum { DEVICE_MAC_PREFIX = 0x025D };
enum device_action { ROUTE = 0, TRANSMIT = 1 };

// With ROUTE and all else 0, the destination is the device's own address.
struct __attribute__((packed, aligned(2))) device_header {
  u16 prefix;
  u8 action, traffic_class;
  u16 gateway;
  // For TRANSMIT, in the place of the source address.
  u16 unused;
  u32 ifindex;
  u16 type;
};

INLINE long write_device_header(struct __sk_buff *skb, struct device_header header) {
  header.prefix = be16(DEVICE_MAC_PREFIX);
  return store_bytes(skb, 0, &header, sizeof header, 0);
}

// Has the frame arrive at `dsdn_forward`. tc cannot set a packet's protocol or say where its network
// header starts, but the kernel does both for a frame that arrives.
INLINE int recirculate(void) {
  struct settings *settings = get_settings();
  return settings ? redirect(settings->device_end, AS_RECEIVED) : DROP;
}

// Gives the kernel an IP packet to route, as if dSDN had delivered it.
INLINE int hand_to_kernel(struct __sk_buff *skb) {
  struct settings *settings = get_settings();
  if (!settings || write_device_header(skb, (struct device_header){.type = skb->protocol})) return DROP;
  return redirect(settings->device, AS_RECEIVED);
}
