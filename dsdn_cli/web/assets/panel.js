// The side panel: the whole network, one router, or the paths between two.

const BUSIEST_LINKS = 10;
const CLASS_GROUPS = new Map([
  ["(all)", "All classes"],
  ["(others)", "Other classes"],
]);
const ORIGINS = { te: "placed by TE", repaired: "repaired after a failure", shortest: "shortest path" };

const arrow = (...names) => names.join(" \u2192 ");
const hint = (text) => html("p", { class: "faint" }, text);
const alarm = (text, tone = "bad") => html("p", { class: `toned ${tone}` }, text);
const section = (title, rows) => rows.length > 0 && [html("h2", {}, title), rows];
const facts = (pairs) =>
  html(
    "div",
    { class: "facts" },
    pairs.map(([name, value]) => html("div", {}, name, html("b", {}, String(value)))),
  );

function bar(load) {
  const filled = html("span", { class: loadTone(load), style: { width: `${Math.min(load, 1) * 100}%` } });
  return html("span", { class: "bar" }, filled);
}

// A button that chooses routers. The names are in an attribute so that `show` tells two such buttons apart.
function choice(names, attributes, ...children) {
  return html("button", { ...attributes, "data-choose": JSON.stringify(names) }, children);
}

function linkRow(link, measure, name = arrow(link.source, link.target)) {
  const [state, load] = [linkState(link), loadOf(link, measure)];
  const value = state
    ? html("span", { class: `toned ${state}` }, state)
    : html("span", {}, percent(load), html("span", { class: "faint" }, ` of ${rate(link.capacity_bps)}`));
  const line = html("span", { class: "spread" }, html("span", {}, name), value);
  return choice([link.source, link.target], { class: "row" }, line, !state && bar(load), quality(link.quality));
}

function quality(measured) {
  if (!measured) return false;
  const parts = [
    `${(measured.delay_us / 1000).toFixed(2)} ms`,
    measured.loss_ppm > 0 && `${measured.loss_ppm / 1e4}% loss`,
    measured.mtu > 0 && `real MTU ${measured.mtu}`,
  ];
  return html("span", { class: "faint" }, parts.filter(Boolean).join(", "));
}

function routerRow(router) {
  const state = routerState(router);
  const value = html("span", { class: `toned ${state}` }, state === "down" ? "unreachable" : state);
  return choice([router.name], { class: "row spread" }, html("span", {}, router.name), value);
}

function outOfService(links) {
  return circuitsOf(links)
    .map(({ ends }) => ends.find(linkState))
    .filter(Boolean);
}

function overviewPanel(network, measure) {
  const loaded = network.links.filter((link) => !linkState(link) && loadOf(link, measure) > 0);
  loaded.sort((a, b) => loadOf(b, measure) - loadOf(a, measure));
  const busiest = loaded.length ? percent(loadOf(loaded[0], measure)) : "idle";
  const sizes = [
    ["Routers", network.routers.length],
    ["Links", circuitsOf(network.links).length],
  ];
  return [
    html("h3", {}, "Network"),
    hint("Click one router and then another to see the paths between them."),
    facts([...sizes, ["Busiest link", busiest], ...network.facts]),
    section("Problems", [
      ...(network.problems ?? []).map((text) => alarm(text)),
      ...(network.unplaced ?? []).map(([router, bps]) => alarm(`${rate(bps)} from ${router} does not fit`)),
    ]),
    section("Warnings", [
      ...(network.warnings ?? []).map((text) => alarm(text, "warn")),
      ...(network.not_reporting ?? []).map((router) => hint(`${router}: its release floods no health`)),
    ]),
    section("Out of service", [
      ...network.routers.filter(routerState).map(routerRow),
      ...outOfService(network.links).map((link) =>
        linkRow(link, measure, `${link.source} \u2194 ${link.target}`),
      ),
    ]),
    section(
      "Busiest links",
      loaded.slice(0, BUSIEST_LINKS).map((link) => linkRow(link, measure)),
    ),
    section("What was assumed", (network.assumed ?? []).map(hint)),
  ];
}

function routerPanel(network, measure, name) {
  const router = network.routers.find((each) => each.name === name);
  const rows = (end) =>
    network.links.filter((link) => link[end] === name).map((link) => linkRow(link, measure));
  const prefixes = (router.prefixes ?? []).slice(0, 12);
  const hidden = (router.prefix_count ?? 0) - prefixes.length;
  const stack = html(
    "div",
    { class: "stack" },
    prefixes.map((text) => html("code", {}, text)),
    hidden > 0 && `and ${hidden} more`,
  );
  return [
    html("div", { class: "actions" }, choice([], {}, "\u2190 Network")),
    html("h3", {}, name),
    router.reachable === false && alarm("Unreachable"),
    router.drained && alarm("Drained: it carries only its own traffic.", "drained"),
    router.site && hint(`Site ${router.site}`),
    hint("Now click or find a destination."),
    section("Sending", rows("source")),
    section("Receiving", rows("target")),
    section("Prefixes", prefixes.length ? [stack] : []),
  ];
}

function pairPanel(network, measure, [source, target], trace) {
  const direct = network.links.filter((link) => pairKey(link) === pairKey({ source, target }));
  const isComputed = trace?.answered_by && trace.answered_by !== source;
  return [
    html(
      "div",
      { class: "actions" },
      choice([], {}, "\u2190 Network"),
      choice([target, source], {}, "\u21c4 Reverse"),
    ),
    html("h3", {}, arrow(source, target)),
    !trace && hint("Asking\u2026"),
    trace?.error && alarm(trace.error),
    isComputed && hint(`As ${trace.answered_by} computes it.`),
    trace?.routes?.length === 0 &&
      hint(trace.answered_by ? "There is no route." : "There is no demand between these two."),
    pathsByRoute(trace).map(routeSection),
    section(
      "Direct links",
      direct.map((link) => [linkRow(link, measure), linkDetail(link)]),
    ),
  ];
}

function linkDetail(link) {
  const live = link.measured_bps === undefined ? [] : [link.interface, `${rate(link.measured_bps)} measured`];
  return hint([...live, `${rate(link.planned_bps)} planned`, `metric ${link.metric}`].join(" \u00b7 "));
}

// Each route with the index of its first path, counted over all routes.
function pathsByRoute(trace) {
  let next = 0;
  return (trace?.routes ?? []).map((route) => ({
    route,
    first: (next += route.paths.length) - route.paths.length,
  }));
}

function routeSection({ route, first }) {
  const demand = route.demand_bps ? `${rate(route.demand_bps)} of demand` : "No demand";
  const isByPolicy = route.policy && route.origin === "shortest";
  return [
    html("h2", {}, CLASS_GROUPS.get(route.class) ?? `Class ${route.class}`),
    hint(`${demand}, ${isByPolicy ? "by its policy" : (ORIGINS[route.origin] ?? route.origin)}`),
    route.policy && policyLine(route.policy),
    route.origin === "te" &&
      route.allocated_bps < 0.99 * route.demand_bps &&
      alarm(`Only ${rate(route.allocated_bps)} fits.`),
    !route.paths.length &&
      !route.policy?.reason &&
      alarm(`Unreachable${route.note ? `: ${route.note}` : ""}`),
    route.paths.length > 0 && route.note && hint(`Note: ${route.note}.`),
    route.paths.map((path, index) => pathCard(path, first + index)),
  ];
}

function policyLine({ name, state, reason }) {
  if (state === "met") return hint(`Policy ${name} is met.`);
  if (state === "relaxed") return alarm(`Policy ${name} is relaxed: ${reason}.`, "warn");
  return alarm(`Policy ${name} ${state === "dropped" ? "drops it" : "cannot be met"}: ${reason}.`);
}

function pathCard(path, index) {
  const link = path.bottleneck;
  const size = `${count(path.interfaces.length, "hop")} \u00b7 metric ${path.metric}`;
  return html(
    "div",
    { class: "card", tabindex: 0, "data-path": index },
    html(
      "div",
      { class: "spread" },
      html("b", { class: "share" }, percent(path.share)),
      html("span", { class: "faint" }, size),
    ),
    html("p", { class: "hops" }, arrow(...path.routers)),
    path.labels?.length > 0 &&
      html(
        "p",
        { class: "stack", title: "Labels, top first" },
        path.labels.map((label) => html("code", {}, String(label))),
      ),
    link && [
      html(
        "div",
        { class: "spread faint" },
        html("span", {}, `Tightest: ${arrow(link.source, link.target)}`),
        html("span", {}, percent(link.utilisation)),
      ),
      bar(link.utilisation),
    ],
    path.why_not_shortest && alarm(`Not the shortest, because ${path.why_not_shortest}.`, "warn"),
  );
}
