// Events: as marks along a line of time, and as a list with the newest first.

const EVENT_TONES = new Map([
  ["topology", "load-1"],
  ["adjacency", "load-2"],
  ["config", "drained"],
  ["probe", "warn"],
  ["problem", "bad"],
  ["warning", "warn"],
  ["recovery", "good"],
]);
const STAGES = ["propagate", "repair", "compute", "program"];

const eventTone = (event) => EVENT_TONES.get(event.kind) ?? "load-0";

function drawTimeline(events, withDemand) {
  byId("timeline").hidden = !events;
  if (!events) return;
  const listed = events.filter((event) => withDemand || event.kind !== "demand").reverse();
  show(byId("events"), listed.length ? listed.map(eventRow) : hint("Nothing has happened yet."));
  show(byId("strip"), events.length > 0 && strip(events));
}

function strip(events) {
  const start = events[0].time_unix;
  const end = Math.max(events.at(-1).time_unix, Date.now() / 1000, start + 1);
  const ticks = events.map((event) =>
    html("span", {
      class: `tick ${eventTone(event)}`,
      title: `${clock(event.time_unix)} ${event.text}`,
      style: { left: `${((event.time_unix - start) / (end - start)) * 99.5}%` },
      onclick: () => byId(`event-${event.number}`)?.scrollIntoView({ block: "nearest" }),
    }),
  );
  return [html("span", {}, clock(start)), ticks, html("span", {}, "now")];
}

function eventRow(event) {
  const timed = STAGES.filter((stage) => `${stage}_ms` in event);
  return html(
    "div",
    { class: "event", id: `event-${event.number}` },
    html("span", { class: "faint" }, clock(event.time_unix)),
    html("span", { class: `kind ${eventTone(event)}` }, event.kind),
    html("span", {}, event.text),
    html(
      "span",
      { class: "faint" },
      timed.map((stage) => `${stage} ${event[`${stage}_ms`].toFixed(1)} ms`).join(" \u00b7 "),
    ),
  );
}
