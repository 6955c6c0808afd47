// Holds each packet that wire.bpf.c takes from a port until it is due, and then sends it by that port.
// lab/wire_server.py calls this through ctypes.

#include <arpa/inet.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstring>
#include <deque>
#include <vector>

#include "wire.h"

namespace {

constexpr int64_t kSecondNs = 1'000'000'000, kShortestNapNs = 50'000, kLongestNapNs = 4'000'000;
// A delay changes by a fifth of the time that passes. A step up would be a silence, and a step down a burst.
constexpr int64_t kRampDivisor = 5;
// Of one wire: a second at 2 Gbit/s.
constexpr size_t kMostHeldBytes = 256 << 20;

// The kernel's `struct virtio_net_hdr`, whose header is not C++.
struct Offloads {
  enum : uint8_t { kNeedsChecksum = 1, kTcp4 = 1, kTcp6 = 4, kUdp = 5, kTcpChecksumOffset = 16 };
  uint8_t flags, segment_type;
  uint16_t header_size, segment_size, checksum_start, checksum_offset;
};

int64_t now_ns() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * kSecondNs + now.tv_nsec;
}

class Line {
 public:
  Line(wire *shared, int socket, int ifindex) : shared_(shared), socket_(socket), ifindex_(ifindex) {
    const int on = 1, mark = DELAYED_MARK, room = kMostHeldBytes;
    setsockopt(socket, SOL_PACKET, PACKET_VNET_HDR, &on, sizeof on);
    setsockopt(socket, SOL_SOCKET, SO_MARK, &mark, sizeof mark);
    // What waits in the port's queue counts against the socket.
    setsockopt(socket, SOL_SOCKET, SO_SNDBUFFORCE, &room, sizeof room);
  }

  void hold(const waybill &bill, const char *frame, size_t size) {
    if (size < ETH_HLEN || bytes_ + size > kMostHeldBytes) return let_go();
    packets_.push_back({bill, {frame, frame + size}});
    bytes_ += size;
  }

  void send_due(int64_t now) {
    for (; !packets_.empty() && int64_t(packets_.front().bill.due_ns) <= now; packets_.pop_front()) {
      send(packets_.front());
      bytes_ -= packets_.front().frame.size();
      let_go();
    }
  }

  void ramp(int64_t elapsed_ns) {
    const int64_t wanted = __atomic_load_n(&shared_->wanted_ns, __ATOMIC_RELAXED);
    const int64_t step = std::min(elapsed_ns, kLongestNapNs) / kRampDivisor;
    delay_ns_ = std::clamp(wanted, delay_ns_ - step, delay_ns_ + step);
    __atomic_store_n(&shared_->delay_ns, delay_ns_, __ATOMIC_RELAXED);
  }

  // When a packet can next be due, of those held and those that come after `now`. So none need wake us.
  int64_t next_due(int64_t now) const {
    if (!packets_.empty()) return packets_.front().bill.due_ns;
    const bool is_idle = !delay_ns_ && !__atomic_load_n(&shared_->held, __ATOMIC_RELAXED);
    return now + (is_idle ? kLongestNapNs : delay_ns_);
  }

 private:
  struct Packet {
    waybill bill;
    std::vector<char> frame;
  };

  void let_go() { __atomic_fetch_sub(&shared_->held, 1, __ATOMIC_RELEASE); }

  // It fails where the port would have lost the packet: with no carrier, a full queue or a smaller MTU.
  void send(Packet &packet) {
    const waybill &bill = packet.bill;
    if (bill.priority != priority_) {
      priority_ = bill.priority;
      setsockopt(socket_, SOL_SOCKET, SO_PRIORITY, &priority_, sizeof priority_);
    }
    uint16_t type;
    std::memcpy(&type, &packet.frame[2 * ETH_ALEN], sizeof type);
    sockaddr_ll port{};
    port.sll_family = AF_PACKET;
    port.sll_ifindex = ifindex_;
    port.sll_protocol = ntohs(type) < ETH_P_802_3_MIN ? htons(ETH_P_802_2) : type;

    Offloads offloads{0, 0, 0, bill.segment_size, bill.checksum_start, bill.checksum_offset};
    if (bill.checksum_start) offloads.flags = Offloads::kNeedsChecksum;
    if (bill.segment_size) {
      const uint8_t tcp = ntohs(type) == ETH_P_IPV6 ? Offloads::kTcp6 : Offloads::kTcp4;
      offloads.segment_type = bill.checksum_offset == Offloads::kTcpChecksumOffset ? tcp : +Offloads::kUdp;
    }
    iovec parts[] = {{&offloads, sizeof offloads}, {packet.frame.data(), packet.frame.size()}};
    const msghdr message{&port, sizeof port, parts, 2, nullptr, 0, 0};
    sendmsg(socket_, &message, MSG_DONTWAIT);
  }

  wire *shared_;
  int socket_, ifindex_;
  unsigned priority_ = 0;
  int64_t delay_ns_ = 0;
  size_t bytes_ = 0;
  std::deque<Packet> packets_;
};

// The reading end of an eBPF ring buffer. The kernel maps its data twice over, so no record wraps.
struct Ring {
  unsigned long *consumed;
  const unsigned long *produced;
  const char *data;
  size_t size;

  void drain(std::vector<Line> &lines) const {
    const unsigned long end = __atomic_load_n(produced, __ATOMIC_ACQUIRE);
    for (unsigned long at = *consumed; at != end;) {
      const char *record = data + at % size;
      const uint32_t length = __atomic_load_n(reinterpret_cast<const uint32_t *>(record), __ATOMIC_ACQUIRE);
      if (length & BPF_RINGBUF_BUSY_BIT) return;
      const auto *bill = reinterpret_cast<const waybill *>(record + BPF_RINGBUF_HDR_SZ);
      lines[bill->wire].hold(*bill, reinterpret_cast<const char *>(bill + 1), length - sizeof *bill);
      at += (BPF_RINGBUF_HDR_SZ + length + 7) & ~7ul;
      __atomic_store_n(consumed, at, __ATOMIC_RELEASE);
    }
  }
};

}  // namespace

// Each array has an entry for each wire. Returns only if it cannot start, with the error's number.
extern "C" int carry(int ring_fd, size_t ring_size, wire *wires, const int *sockets, const int *ifindexes,
                     int count) {
  const size_t page = sysconf(_SC_PAGESIZE);
  void *ours = mmap(nullptr, page, PROT_READ | PROT_WRITE, MAP_SHARED, ring_fd, 0);
  void *theirs = mmap(nullptr, page + 2 * ring_size, PROT_READ, MAP_SHARED, ring_fd, page);
  if (ours == MAP_FAILED || theirs == MAP_FAILED) return errno;
  const Ring ring{static_cast<unsigned long *>(ours), static_cast<unsigned long *>(theirs),
                  static_cast<char *>(theirs) + page, ring_size};
  std::vector<Line> lines;
  for (int number = 0; number < count; number++) lines.emplace_back(wires + number, sockets[number], ifindexes[number]);

  for (int64_t before = now_ns();;) {
    const int64_t now = now_ns();
    ring.drain(lines);
    int64_t wake = now + kLongestNapNs;
    for (Line &line : lines) {
      line.send_due(now);
      line.ramp(now - before);
      wake = std::min(wake, line.next_due(now));
    }
    before = now;
    wake = std::max(wake, now + kShortestNapNs);
    const timespec until{wake / kSecondNs, wake % kSecondNs};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, nullptr);
  }
}
