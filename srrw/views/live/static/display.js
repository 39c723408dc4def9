// What the live page and a replay share. Names come from users' files, so they only go into textContent.

import { GraphView } from "./graph.js";
import { count } from "./pen.js";
import { hostColour, hostsOf, inForce, isResting, ownAge } from "./scene.js";

const [MOST_HOSTS, MOST_MARKS] = [12, 8];

export const byId = (id) => document.getElementById(id);
export const element = (tag, textContent, more = {}) => Object.assign(document.createElement(tag), { textContent, ...more });

/** It leaves equal text alone, so that a user can select it. */
export function show(id, text) {
  if (byId(id).textContent !== String(text)) byId(id).textContent = text;
}

/** Fill in what never changes, and return the graph's view. */
export function setUp(scene, onChange) {
  const [view, hosts] = [new GraphView(byId("graph"), scene, onChange), hostsOf(scene)];
  show("scenario", scene.scenario);
  show("corridor", scene.corridor ? `[${scene.corridor.join(", ")}]` : "none");
  show("old-age", scene.old_age);
  byId("resting").hidden = !scene.trace?.awake;
  hosts.slice(0, MOST_HOSTS).forEach((host, place) => {
    const [entry, swatch] = [element("span", ` host ${host}`), element("i", "", { className: "host" })];
    swatch.style.background = hostColour(place, hosts);
    entry.prepend(swatch);
    byId("hosts").append(entry);
  });
  if (hosts.length > MOST_HOSTS) byId("hosts").append(`and ${count(hosts.length - MOST_HOSTS)} more`);
  for (const [id, factor] of Object.entries({ closer: 2, further: 0.5, whole: 0 })) {
    byId(id).onclick = () => (view.zoomBy(factor), onChange());
  }
  byId("find").oninput = ({ target: { value } }) => {
    const isPart = (title) => title.toLowerCase().includes(value.toLowerCase());
    const node = [scene.names.indexOf(value), scene.labels.indexOf(value), scene.titles.findIndex(isPart)].find((one) => one >= 0);
    view.chosen = value ? (node ?? null) : null;
    view.zoomBy(1);
    onChange();
  };
  addEventListener("resize", onChange);
  return view;
}

function nodeText(scene, frame, node) {
  if (node === null) return byId("find").value ? "No node has that name." : "Click a node to choose it.";
  const age = ownAge(scene, node, frame.trace_step, frame.ages[node]);
  const states = [[frame.hidden.includes(node), "out of reach"], [frame.absent.includes(node), "absent"], [true, `age ${count(age)}${frame.ages[node] > frame.steps_seen ? " or more" : ""}`]];
  const facts = [
    scene.hosts[node] && `on host ${scene.hosts[node]}`,
    states.find(([applies]) => applies)[1],
    isResting(scene, node, frame.trace_step) && "resting",
    scene.traps.includes(node) && "a trap",
    ...inForce(frame.marks, frame.step).filter(({ nodes }) => nodes.includes(node)).slice(0, 3).map(({ name }) => `under ${name}`),
  ];
  return `Node ${scene.titles[node]}: ${facts.filter(Boolean).join(", ")}`;
}

export function showFrame(scene, frame, chosen) {
  const [[low, high], tokens] = [scene.corridor ?? [0, Infinity], frame.population];
  show("population", tokens === null ? (frame.at_least ? `at least ${count(frame.at_least)}` : "unknown") : count(tokens));
  show("outside", (tokens ?? frame.at_least) > high ? "above the corridor" : (tokens ?? low) < low ? "below the corridor" : "");
  show("step", count(frame.step));
  show("absent", frame.hidden.length === scene.names.length ? "unknown" : count(frame.absent.length));
  show("chosen", nodeText(scene, frame, chosen));
  const undrawn = frame.undrawn ? [`${count(frame.moves.length)} tokens are drawn, and ${count(frame.undrawn)} are not`] : [];
  show("notes", [...undrawn, ...scene.notes].map((note) => `Note: ${note}.`).join(" "));
  const [begun, acting] = [frame.marks.filter(({ at }) => at <= frame.step), new Set(inForce(frame.marks, frame.step))];
  const latest = [...begun.filter((one) => !acting.has(one)), ...acting].slice(-MOST_MARKS).reverse();
  byId("marks").replaceChildren(...latest.map((one) => element("li", one.text, { className: acting.has(one) ? "acting" : "" })));
}
