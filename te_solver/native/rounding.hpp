// From shares of any size, on any number of paths, to what a router can hold.
#pragma once

#include "candidates.hpp"

namespace te {

// Whether the flow uses more paths than its router allows.
bool has_too_many_paths(const Router& source, const Candidates& candidates);

// Keeps the candidates with the largest shares, which take over the others' traffic. Returns whether it
// dropped any.
bool limit_paths(const Router& source, const Flow& flow, Candidates& candidates, LinkPrices& prices);

// Sets the flow's routes. Each flow is rounded alone: making up for one in the next would spread any change.
// A route whose share is less than half a bucket may get no weight; `relieve_links` uses or drops it.
void round_to_buckets(const Network& network, const Router& source, Flow& flow, Candidates candidates);

}  // namespace te
