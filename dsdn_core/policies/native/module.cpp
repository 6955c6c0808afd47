#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "walk.hpp"

namespace nb = nanobind;
using namespace nb::literals;
using namespace policies;

NB_MODULE(_search, module) {
  // Searches are cached in objects that refer to themselves, which Python does not collect at exit.
  nb::set_leak_warnings(false);
  nb::class_<Terrain>(module, "Terrain")
      .def(nb::init<int, const std::vector<Terrain::Link>&, const Routers&>())
      .def("without", &Terrain::without);
  nb::class_<Walk>(module, "Walk")
      .def(nb::init<Terrain&, int, std::vector<Routers>, int, std::optional<Amount>, int, int>(), "terrain"_a,
           "source"_a, "stops"_a, "max_hops"_a, "max_delay"_a.none(), "most_steps"_a, "most_rivals"_a,
           nb::keep_alive<1, 2>())
      .def("next", &Walk::next)
      .def_prop_ro("is_finished", &Walk::is_finished);
}
