// Threads, and the flag that stops them.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <stdexcept>
#include <thread>
#include <vector>

namespace te {

struct Cancelled : std::runtime_error {
  Cancelled() : std::runtime_error("the solve was cancelled") {}
};

class Cancellation {
 public:
  void cancel() { cancelled_ = true; }
  void check() const {
    if (cancelled_) throw Cancelled();
  }

 private:
  std::atomic<bool> cancelled_ = false;
};

class Workers {
 public:
  using Job = std::function<void(std::size_t)>;

  // The calling thread counts as one of `threads`.
  Workers(unsigned threads, const Cancellation& cancellation);

  std::size_t threads() const { return threads_.size() + 1; }

  // Runs job(0) to job(count - 1), in any order. No job may read what another writes.
  void run(std::size_t count, const Job& job);

 private:
  void serve(std::stop_token stop);
  void take_jobs(std::unique_lock<std::mutex>& lock);

  const Cancellation& cancellation_;
  std::mutex mutex_;
  std::condition_variable_any posted_;
  std::condition_variable finished_;
  const Job* job_ = nullptr;
  std::size_t count_ = 0;
  std::size_t next_ = 0;
  std::size_t running_ = 0;
  std::exception_ptr error_;
  // Last, so that the threads stop before what they use is destroyed.
  std::vector<std::jthread> threads_;
};

}  // namespace te
