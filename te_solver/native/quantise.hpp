// From rates on any number of paths to the weights that a router can hold.
#pragma once

#include "filling.hpp"

namespace te {

struct PlannedPath {
  Path links;
  Bps rate;
};

// The weights that carry most without asking any path for more than was planned. `paths` is not empty.
std::vector<WeightedPath> quantise(std::vector<PlannedPath> paths, const Router& limits);

// Routes the flow as planned, and claims the planned rate. With no paths, it keeps the routes that it has.
Claim adopt(Flow& flow, std::vector<PlannedPath> paths, const Router& limits);

}  // namespace te
