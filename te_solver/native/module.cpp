// The Python bindings; _kernel.pyi gives their types.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "bypass.hpp"
#include "report.hpp"
#include "solver.hpp"

namespace nb = nanobind;
using namespace te;

namespace {

using Array = nb::ndarray<const std::int64_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using WithoutGil = nb::call_guard<nb::gil_scoped_release>;

Column column(const Array& array) { return {array.data(), array.size()}; }

template <typename Element>
auto to_numpy(Buffer<Element>& buffer) {
  Element* data = buffer.data.release();
  const nb::capsule owner(data, [](void* pointer) noexcept { delete[] static_cast<Element*>(pointer); });
  return nb::ndarray<nb::numpy, Element, nb::ndim<1>>(data, {buffer.size}, owner);
}

void make_network(Network* self, Array max_paths, Array buckets, Array max_hops, Array drained, Array keys,
                  Array sources, Array targets, Array capacities, Array metrics, Array link_keys,
                  std::vector<std::vector<RouterId>> sites) {
  std::vector<Router> routers;
  for (std::size_t row = 0; row < max_paths.size(); ++row) {
    routers.push_back({std::uint32_t(max_paths(row)), std::uint32_t(buckets(row)),
                       std::uint32_t(max_hops(row)), drained(row) != 0, std::uint64_t(keys(row))});
  }
  std::vector<Link> links;
  for (std::size_t row = 0; row < sources.size(); ++row) {
    links.push_back(
        {RouterId(sources(row)), RouterId(targets(row)), capacities(row), metrics(row), mix(link_keys(row))});
  }
  new (self) Network(std::move(routers), std::move(links), std::move(sites));
}

void make_solver(Solver* self, const Network& network, Array sources, Array targets, Array bps, Array classes,
                 Array weights, Array starts, const Profiles& profiles, Array profile_numbers,
                 unsigned threads, const Cancellation& cancellation) {
  const nb::gil_scoped_release unlocked;
  const DemandColumns demands{column(sources), column(targets), column(bps),
                              column(classes), column(weights), column(starts), column(profile_numbers)};
  new (self) Solver(network, demands, profiles, threads, cancellation);
}

void make_profiles(Profiles* self, Array delays) {
  new (self) Profiles({delays.data(), delays.data() + delays.size()});
}

std::size_t add_profile(Profiles& profiles, Array metrics, Array is_open, std::vector<RouterId> no_transit,
                        std::optional<Cost> max_delay) {
  return profiles.add(column(metrics), column(is_open), std::move(no_transit), max_delay);
}

void pin(Solver& solver, Array flows, Array hop_counts, Array links) {
  solver.pin(column(flows), column(hop_counts), column(links));
}

void place_at_rates(Solver& solver, Array rates, Array preferred, Array limits, Array total) {
  const nb::gil_scoped_release unlocked;
  solver.place_at_rates(column(rates), column(preferred), column(limits), column(total));
}

void place_as_planned(Solver& solver, Array flows, Array bps, Array backup, Array hop_counts, Array links) {
  const nb::gil_scoped_release unlocked;
  solver.place_as_planned({column(flows), column(bps), column(backup), column(hop_counts), column(links)});
}

nb::tuple flow_columns(Solver& solver, bool reached, std::optional<RouterId> source, Array targets,
                       Array links) {
  FlowColumns columns = [&] {
    const nb::gil_scoped_release unlocked;
    const FlowGroups groups =
        source ? FlowGroups(std::ranges::equal_range(solver.groups(), *source, {}, &FlowGroup::source))
               : solver.groups();
    return tabulate(groups, reached, {column(targets), column(links)}, solver.workers());
  }();
  return nb::make_tuple(to_numpy(columns.sources), to_numpy(columns.targets), to_numpy(columns.classes),
                        to_numpy(columns.demand_bps), to_numpy(columns.allocated_bps),
                        to_numpy(columns.path_counts), to_numpy(columns.weights),
                        to_numpy(columns.hop_counts), to_numpy(columns.links));
}

std::vector<Detour> detours(const Network& network, Array loads,
                            const std::vector<std::pair<LinkId, std::vector<LinkId>>>& links,
                            Strategy strategy, std::uint32_t max_hops, unsigned threads,
                            const Cancellation& cancellation) {
  const nb::gil_scoped_release unlocked;
  std::vector<Protection> protections;
  for (const auto& [link, at_risk] : links) protections.push_back({link, at_risk});
  Workers workers(threads, cancellation);
  return plan_detours(network, column(loads), protections, strategy, max_hops, workers);
}

}  // namespace

NB_MODULE(_kernel, module) {
  // Objects that a daemon's threads still hold at exit are not leaks.
  nb::set_leak_warnings(false);
  nb::exception<Cancelled>(module, "CancelledError");

  nb::class_<Cancellation>(module, "Cancellation", "Stops a solve from another thread.")
      .def(nb::init<>())
      .def("cancel", &Cancellation::cancel)
      .def("check", &Cancellation::check);

  nb::class_<TreeCache>(module, "TreeCache",
                        "Speeds up the next solve of a like network, and changes no answer.")
      .def(nb::init<>());

  nb::class_<Network>(module, "Network").def("__init__", make_network);

  nb::class_<Profiles>(module, "Profiles")
      .def("__init__", make_profiles)
      .def("add", add_profile, nb::arg(), nb::arg(), nb::arg(), nb::arg().none());

  nb::class_<Solver>(module, "Solver")
      .def("__init__", make_solver, nb::keep_alive<1, 2>(), nb::keep_alive<1, 9>(), nb::keep_alive<1, 12>())
      .def("route", &Solver::route, nb::arg().none(), nb::arg(), WithoutGil())
      .def("pin", pin)
      .def("place_shortest",
           [](Solver& solver, Array is_shortest) {
             const nb::gil_scoped_release unlocked;
             solver.place_shortest(column(is_shortest));
           })
      .def("place_waterfill", &Solver::place_waterfill, WithoutGil())
      .def("place_greedily", &Solver::place_greedily, WithoutGil())
      .def("place_at_rates", place_at_rates)
      .def("place_as_planned", place_as_planned)
      .def("loads", &Solver::loads)
      .def("flows", flow_columns, nb::arg(), nb::arg().none(), nb::arg(), nb::arg())
      .def(
          "fingerprints", [](Solver& solver) { return fingerprints(solver.groups(), solver.workers()); },
          WithoutGil());

  nb::enum_<Strategy>(module, "Strategy")
      .value("SHORTEST", Strategy::kShortest)
      .value("CAPACITY", Strategy::kCapacity)
      .value("K_SHORTEST", Strategy::kManyShortest)
      .value("K_CAPACITY", Strategy::kManyCapacity);

  nb::enum_<Shortfall>(module, "Shortfall")
      .value("NONE", Shortfall::kNone)
      .value("SHARES_RISK", Shortfall::kSharesRisk)
      .value("TOO_LONG", Shortfall::kTooLong)
      .value("NO_OTHER_WAY", Shortfall::kNoOtherWay);

  nb::class_<WeightedPath>(module, "WeightedPath")
      .def_ro("links", &WeightedPath::links)
      .def_ro("weight", &WeightedPath::weight);

  nb::class_<Detour>(module, "Detour")
      .def_ro("paths", &Detour::paths)
      .def_ro("shortfall", &Detour::shortfall)
      .def_ro("overflow", &Detour::overflow);

  module.def("plan_detours", detours);
}
