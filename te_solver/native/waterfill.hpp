// Places one class: max-min fair, over paths as short as that allows.
#pragma once

#include "flow.hpp"
#include "workers.hpp"

namespace te {

// The flows come on their shortest paths, and stay there if they fit. Returns the load on each link.
std::vector<Bps> waterfill(const Network& network, FlowGroups groups, const Room& room, Workers& workers);

// The second half of that, for flows that have been given rates which can be carried within `limits`.
// Those lie between the preferred room and the total, and only the rounding to buckets may pass them.
std::vector<Bps> place_rates(const Network& network, FlowGroups groups, const Room& room,
                             std::vector<Bps> limits, Workers& workers);

}  // namespace te
