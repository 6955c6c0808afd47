// Holds the state, and draws everything from it. The chosen routers are in the URL, so a view can be shared.

const REFRESH_MS = 1000;

const saved = JSON.parse(byId("saved").textContent);
const source = saved ? new SavedSource(saved) : new LiveSource();
const state = { network: null, error: null, trace: null, pointedPath: null };

const map = new NetworkMap(byId("map"), {
  router: pick,
  link: (link) => choose([link.source, link.target]),
  background: () => choose([]),
});

const hasRouter = (name) => state.network?.routers.some((router) => router.name === name);

function chosen() {
  return [...new Set(new URLSearchParams(location.hash.slice(1)).getAll("router"))]
    .filter(hasRouter)
    .slice(0, 2);
}

function choose(names) {
  location.hash = new URLSearchParams(names.map((name) => ["router", name])).toString();
}

// The first router picked is the source and the second the destination; a third starts again.
function pick(name) {
  const names = chosen();
  if (names.length !== 1) choose([name]);
  else choose(names[0] === name ? [] : [names[0], name]);
}

function badges() {
  const { network, error } = state;
  const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);
  if (error) return badge("bad", `Out of date: ${error}`);
  if (!source.live) return [];
  const out = [...network.routers.map(routerState), ...outOfService(network.links).map(linkState)];
  const tally = (name) => out.filter((each) => each === name).length;
  return [
    network.settled ? badge("good", "Converged") : badge("warn", "Converging"),
    network.te_off && badge("warn", "TE is off"),
    network.problems.length > 0 && badge("bad", count(network.problems.length, "problem")),
    network.warnings.length > 0 && badge("warn", count(network.warnings.length, "warning")),
    network.unplaced.length > 0 && badge("bad", "Demand does not fit"),
    ["down", "drained", "lossy"].map((name) => tally(name) > 0 && badge(name, `${tally(name)} ${name}`)),
  ];
}

function drawMap() {
  const paths = (state.trace?.routes ?? []).flatMap((route) => route.paths);
  const pointed = paths[state.pointedPath];
  map.draw(state.network, {
    measure: byId("measure").value,
    chosen: chosen(),
    paths: pointed ? [pointed] : paths,
  });
}

function draw() {
  const { network } = state;
  document.body.classList.toggle("stale", Boolean(state.error));
  show(byId("badges"), badges());
  if (!network) return;
  const [names, measure] = [chosen(), byId("measure").value];
  show(byId("title"), network.title);
  show(
    byId("names"),
    network.routers
      .map((router) => router.name)
      .sort()
      .map((value) => html("option", { value })),
  );
  if (names.length === 2) show(byId("panel"), pairPanel(network, measure, names, state.trace));
  else
    show(
      byId("panel"),
      names.length ? routerPanel(network, measure, names[0]) : overviewPanel(network, measure),
    );
  drawTimeline(network.events, byId("with-demand").checked);
  drawMap();
}

async function loadPaths() {
  const names = chosen();
  const trace =
    names.length === 2 ? await source.paths(...names).catch((error) => ({ error: error.message })) : null;
  // The user may have moved on while we waited.
  if (keyOf(...names) === keyOf(...chosen())) state.trace = trace;
}

async function refresh() {
  const before = JSON.stringify(state);
  try {
    state.network = await source.network();
    state.error = null;
    await loadPaths();
  } catch (error) {
    state.error = error.message;
  }
  if (source.live) setTimeout(refresh, REFRESH_MS);
  if (JSON.stringify(state) !== before) draw();
}

function search(input) {
  const text = input.value.trim().toLowerCase();
  if (!text || !state.network) return;
  const names = state.network.routers.map((router) => router.name).sort();
  const tests = [(name) => name === text, (name) => name.startsWith(text), (name) => name.includes(text)];
  const found = hasRouter(input.value)
    ? input.value
    : tests.map((test) => names.find((name) => test(name.toLowerCase()))).find(Boolean);
  if (!found) {
    input.setCustomValidity("No router has that in its name.");
    input.reportValidity();
    return;
  }
  input.value = "";
  // A destination is shown with its whole path, and a first router close up.
  if (chosen().length === 1) map.fit();
  else map.reveal(found);
  pick(found);
}

function pointAt(element) {
  const path = element?.closest("[data-path]")?.dataset.path ?? null;
  if (path === state.pointedPath) return;
  state.pointedPath = path;
  drawMap();
}

window.addEventListener("hashchange", async () => {
  Object.assign(state, { trace: null, pointedPath: null });
  draw();
  await loadPaths();
  draw();
});
window.addEventListener("keydown", (event) => {
  if (event.key === "Escape") choose([]);
  if (event.key === "/" && event.target !== byId("search")) {
    event.preventDefault();
    byId("search").focus();
  }
});
byId("panel").addEventListener("click", (event) => {
  const names = event.target.closest("[data-choose]")?.dataset.choose;
  if (names) choose(JSON.parse(names));
});
byId("panel").addEventListener("pointerover", (event) => pointAt(event.target));
byId("panel").addEventListener("focusin", (event) => pointAt(event.target));
byId("panel").addEventListener("pointerleave", () => pointAt(null));
byId("search").addEventListener("input", (event) => event.target.setCustomValidity(""));
byId("search").addEventListener("change", (event) => search(event.target));
byId("measure").addEventListener("change", draw);
byId("with-demand").addEventListener("change", draw);
byId("zoom-in").addEventListener("click", () => map.zoom(1.6));
byId("zoom-out").addEventListener("click", () => map.zoom(1 / 1.6));
byId("zoom-fit").addEventListener("click", () => map.fit());
byId("measure").disabled = !source.live;

refresh();
