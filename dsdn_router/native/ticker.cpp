// Runs the eBPF program that sends link probes, at a steady beat. An eBPF timer cannot send a packet, and a
// Python thread would wait for the interpreter's lock. ebpf/ticker.py calls this through ctypes.

#include <linux/bpf.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cstdint>
#include <cstring>
#include <ctime>

extern "C" {

// Returns what the program does, or -1.
int run_program(int program, const char *frame, uint32_t size) {
  bpf_attr request;
  std::memset(&request, 0, sizeof request);
  request.test.prog_fd = program;
  request.test.data_in = reinterpret_cast<uintptr_t>(frame);
  request.test.data_size_in = size;
  return syscall(SYS_bpf, BPF_PROG_TEST_RUN, &request, sizeof request) ? -1 : request.test.retval;
}

// Until the interval is set to 0. `news` is an eventfd, written whenever the program returns more than 0.
void tick(int program, const char *frame, uint32_t size, const uint32_t *interval_ms, int news) {
  prctl(PR_SET_NAME, "dsdn-probes");
  // Where this is refused, a busy host finds failures a little later.
  const sched_param lowest{1};
  sched_setscheduler(0, SCHED_FIFO, &lowest);

  while (const uint32_t milliseconds = __atomic_load_n(interval_ms, __ATOMIC_RELAXED)) {
    if (run_program(program, frame, size) > 0) eventfd_write(news, 1);
    // Ticks that were missed are not made up for: a link is judged by ticks, and each must give it time.
    // Each tick starts with a cold cache, so it reads no clock and calls no more of libc than it must.
    const timespec interval{milliseconds / 1000, milliseconds % 1000 * 1'000'000L};
    syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &interval, nullptr);
  }
}
}
