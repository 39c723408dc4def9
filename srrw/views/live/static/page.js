// Names come from users' files, so they only ever go into textContent.

import { drawChart, drawGraph, fit } from "./drawing.js";

const byId = (id) => document.getElementById(id);
const show = (id, text) => (byId(id).textContent = text);
const token = location.hash.slice(1);
const graph = await (await fetch("/graph")).json();

let frame = null;
let stepBegan = 0;
let stepMs = 100;

show("scenario", graph.scenario);
show("corridor", graph.corridor ? `[${graph.corridor.join(", ")}]` : "none");
show("old-age", graph.old_age);
const inOrder = new Intl.Collator("en", { numeric: true }).compare;
const options = graph.titles.map((title, node) => new Option(title, node));
options.sort((one, other) => inOrder(one.text, other.text)).forEach((option) => byId("node").add(option));
const selected = () => Number(byId("node").value);

function describeSuspect({ node, sent, vanished, invented, p_value }) {
  const [title, count] = [graph.titles[graph.names.indexOf(node)] ?? node, (tokens) => tokens.toLocaleString("en")];
  const charge = invented ? `it invented ${count(invented)} tokens` : `${count(vanished)} of ${count(sent)} tokens vanished`;
  const textContent = `Suspect ${title}: ${charge} (p ≤ ${p_value.toPrecision(2)})`;
  return Object.assign(document.createElement("li"), { textContent });
}

const frames = new EventSource("/frames");
frames.onmessage = ({ data }) => {
  const next = JSON.parse(data);
  if (next.step !== frame?.step) {
    stepMs = Math.min(performance.now() - stepBegan, 2000);
    stepBegan = performance.now();
  }
  if (next.allows_faults !== frame?.allows_faults) {
    const why = token ? "No node that is online allows faults." : "To send faults, open the whole address that srrw printed.";
    byId("faults").disabled = !(token && next.allows_faults);
    show("status", byId("faults").disabled ? why : "");
  }
  frame = next;
  show("population", frame.population ?? (frame.at_least ? `at least ${frame.at_least}` : "unknown"));
  show("step", frame.step.toLocaleString("en"));
  show("absent", frame.absent.length);
  byId("suspects").replaceChildren(...frame.suspects.slice(0, 5).map(describeSuspect));
  drawChart(byId("chart"), graph.corridor, frame);
};
frames.onerror = () => {
  frames.close();
  byId("faults").disabled = true;
  show("status", "The run or the watcher has stopped.");
};

function animate() {
  const progress = Math.min(1, (performance.now() - stepBegan) / stepMs);
  if (frame) drawGraph(byId("graph"), graph, frame, selected(), progress);
  setTimeout(() => requestAnimationFrame(animate), 20 + graph.edges.length / 100);
}
animate();

byId("graph").onclick = ({ offsetX, offsetY }) => {
  const distances = fit(byId("graph"), graph.positions).map(([x, y]) => Math.hypot(x - offsetX, y - offsetY));
  byId("node").value = distances.reduce((best, distance, at) => (distance < distances[best] ? at : best), 0);
};

async function send(fault) {
  show("status", `Sending the ${fault.kind}…`);
  const request = { method: "POST", headers: { Authorization: `Bearer ${token}` }, body: JSON.stringify(fault) };
  show("status", await fetch("/fault", request).then((answer) => answer.text(), () => "The server did not answer."));
}

const onNode = () => ({ nodes: [graph.names[selected()]], steps: byId("steps").valueAsNumber || null });
byId("crash").onclick = () => send({ kind: "crash", ...onNode() });
byId("trap").onclick = () => send({ kind: "trap", ...onNode(), silent: byId("silent").checked || undefined });
byId("shock").onclick = () => send({ kind: "shock", to: byId("to").valueAsNumber });
