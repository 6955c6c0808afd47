// The max-min fair rates of one class, over all paths.
//
// Prices on the links choose routes, in a bounded number of passes over the flows. The rates then come
// from progressive filling on those routes, so they fit however far the prices got. The rates are nearly
// unique, but the routes are one choice of many: routing.hpp makes the choice that holds still.
#pragma once

#include "flow.hpp"
#include "workers.hpp"

namespace te {

// Sets each flow's rate, and routes that can carry it, with more buckets than its router may have.
void find_fair_rates(const Network& network, FlowGroups groups, std::span<const Bps> room, Workers& workers);

}  // namespace te
