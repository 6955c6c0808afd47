// Routes given rates at least cost, so that a small change of the problem moves little traffic.
//
// Many routings are equally good, and which of them a search ends on is chance. So each source adds a
// fixed jitter to the metrics on its detours, and a flow pays a little for leaving its ECMP split. One
// routing is then best, and it moves gradually with the rates and the room. Rounds of column generation
// find the paths; between them, flows and prices settle on the paths that are known.
#pragma once

#include "flow.hpp"
#include "workers.hpp"

namespace te {

enum class OnOverload { kGiveUp, kGoOn };

// The flows come on their shortest paths, which put `loads` on the links. Sets their routes, in whole
// buckets, and returns true; or gives up and leaves them.
bool route_rates(const Network& network, FlowGroups groups, const Room& room, std::span<const Bps> loads,
                 OnOverload on_overload, Workers& workers);

}  // namespace te
