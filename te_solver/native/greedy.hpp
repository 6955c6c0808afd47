// B4's tunnel group generation (§4.3): each flow fills its shortest open path, and never leaves it.
#pragma once

#include "filling.hpp"
#include "workers.hpp"

namespace te {

// Sets the flows' routes and returns their planned rates. It starts anew at each bottleneck, so it is slow.
std::vector<Claim> plan_greedily(const Network& network, FlowGroups groups, std::vector<Bps> room,
                                 Workers& workers);

}  // namespace te
