// The placement as columns, and its digest.
#pragma once

#include <memory>

#include "flow.hpp"
#include "workers.hpp"

namespace te {

// An array that is not zeroed first, so that the threads which fill it also share its page faults.
template <typename Element>
struct Buffer {
  Buffer(std::size_t count) : data(std::make_unique_for_overwrite<Element[]>(count)), size(count) {}
  Element& operator[](std::size_t index) { return data[index]; }

  std::unique_ptr<Element[]> data;
  std::size_t size;
};

// As `Flows` in placement.py.
struct FlowColumns {
  Buffer<std::int64_t> sources, targets, classes, demand_bps, allocated_bps;
  Buffer<std::uint8_t> path_counts;
  Buffer<std::uint16_t> weights, hop_counts;
  Buffer<std::uint32_t> links;
};

// The caller's number for each target (routers first) and each link.
struct Numbering {
  std::span<const std::int64_t> targets, links;
};

// Those flows that have a path if `reached`, and otherwise those that have none.
FlowColumns tabulate(FlowGroups groups, bool reached, const Numbering& numbering, Workers& workers);

// A hash of each group. It guards against accident, not against forgery.
std::vector<std::uint64_t> fingerprints(FlowGroups groups, Workers& workers);

}  // namespace te
