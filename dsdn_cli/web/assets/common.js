// Building elements, and writing numbers. Text only ever enters the page as text nodes.

const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter(Boolean);
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Leaves the old children alone if the new ones look the same, which keeps focus and selected text.
function show(parent, ...children) {
  const draft = html("div", {}, children);
  const same = (child, index) => child.isEqualNode(parent.childNodes[index]);
  if (draft.childNodes.length !== parent.childNodes.length || ![...draft.childNodes].every(same)) {
    parent.replaceChildren(...draft.childNodes);
  }
}

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}

function rate(bps) {
  const units = ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s", "Pbit/s"];
  let value = Number(bps);
  while (value >= 999.5 && units.length > 1) {
    value /= 1000;
    units.shift();
  }
  return `${Number(value.toPrecision(3))} ${units[0]}`;
}

const percent = (share) => (share > 0 && share < 0.005 ? "<1%" : `${Math.round(share * 100)}%`);
const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const clock = (unix) => new Date(unix * 1000).toLocaleTimeString("en-GB");

// A name can hold any character but NUL.
const keyOf = (...names) => names.join("\0");
const linkKey = (link) => keyOf(link.source, link.interface);
const pairKey = (link) => keyOf(...[link.source, link.target].sort());

const loadTone = (load) =>
  load > 0 ? `load-${1 + [0.3, 0.6, 0.8, 0.95].filter((step) => load >= step).length}` : "load-0";
const linkState = (link) => (!link.up ? "down" : link.drained ? "drained" : link.lossy ? "lossy" : "");
const routerState = (router) => (router.reachable === false ? "down" : router.drained ? "drained" : "");

function loadOf(link, measure) {
  const measured = measure === "planned" ? 0 : Number(link.measured_bps ?? 0);
  const foreign = Math.min(measured, Number(link.foreign_bps ?? 0));
  const planned = measure === "measured" ? 0 : Number(link.planned_bps) + foreign;
  return Number(link.capacity_bps) ? Math.max(measured, planned) / link.capacity_bps : 0;
}
