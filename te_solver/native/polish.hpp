// Last touches that help one flow and cost no other anything. All keep `loads` up to date.
#pragma once

#include "flow.hpp"

namespace te {

// Reweighs the routes of a flow that wants more, where some of them have room left.
void refine_splits(const Network& network, FlowGroups groups, std::span<const Bps> room,
                   std::span<Bps> loads);

// Moves buckets off the links that are past `room`, to routes of the same flow that are not.
// Drops the routes that are left without weight.
void relieve_links(FlowGroups groups, std::span<const Bps> room, std::span<Bps> loads);

}  // namespace te
