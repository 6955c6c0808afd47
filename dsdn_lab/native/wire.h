// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// What wire.bpf.c and delay_line.cpp share. lab/wire_server.py has the same layout of `wire`.
#pragma once

// On a packet that has had its delay. A veth clears the mark.
enum { DELAYED_MARK = 0x77697265 };
// The largest offloaded packet, with its link's headers.
enum { MAX_FRAME = 65536 + 256 };

// One direction of a link.
struct wire {
  // A packet is lost if a random 32-bit number is below this.
  unsigned long long loss;
  // The delay line moves `delay_ns` towards `wanted_ns`.
  unsigned long long wanted_ns, delay_ns;
  // Packets that the delay line has taken and not yet sent on.
  unsigned long long held;
};

// Comes before each frame that the delay line takes.
struct waybill {
  unsigned long long due_ns;
  unsigned wire, priority;
  // What the port has yet to do to the packet. 0 if nothing.
  unsigned short segment_size, checksum_start, checksum_offset;
};
