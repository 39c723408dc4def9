// The live page: it draws the server's frames, and sends faults.

import { drawChart } from "./chart.js";
import { byId, element, setUp, show, showFrame } from "./display.js";
import { count } from "./pen.js";
import { inOrder } from "./scene.js";

const secret = location.hash.slice(1);
const scene = await (await fetch("/graph")).json();
let [frame, stepBegan, stepMs] = [null, 0, 100];
const view = setUp(scene, update);

const options = scene.titles.map((title, node) => new Option(title, node));
options.sort((one, other) => inOrder(one.text, other.text)).forEach((option) => byId("node").add(option));
byId("node").onchange = () => (view.chosen = Number(byId("node").value));
byId("node").onchange();

function describeSuspect({ node, sent, vanished, invented, p_value }) {
  const charge = invented ? `it invented ${count(invented)} tokens` : `${count(vanished)} of ${count(sent)} tokens vanished`;
  return element("li", `Suspect ${scene.titles[scene.names.indexOf(node)] ?? node}: ${charge} (p ≤ ${p_value.toPrecision(2)})`);
}

function update() {
  if (!frame) return;
  if (view.chosen !== null && view.chosen !== Number(byId("node").value)) byId("node").value = view.chosen;
  showFrame(scene, frame, view.chosen);
  show("step-name", frame.is_own_step ? "steps watched" : "step");
  show("ending", frame.ending ?? "");
  byId("suspects").replaceChildren(...frame.suspects.slice(0, 5).map(describeSuspect));
  const first = frame.history[0]?.[0] ?? frame.step;
  drawChart(byId("chart"), scene.corridor, frame, [first, Math.max(first + 100, frame.step)]);
}

const frames = new EventSource("/frames");
frames.onmessage = ({ data }) => {
  const next = JSON.parse(data);
  if (next.step !== frame?.step) [stepMs, stepBegan] = [Math.min(performance.now() - stepBegan, 2000), performance.now()];
  const isCutOff = (one) => one?.hidden.length === scene.names.length;
  if (next.allows_faults !== frame?.allows_faults || isCutOff(next) !== isCutOff(frame) || next.ending) {
    const whyNot = secret ? "No node that is online allows faults." : "To send faults, open the whole address that srrw printed.";
    const why = isCutOff(next) ? "The broker is out of reach." : whyNot;
    byId("faults").disabled = !(secret && next.allows_faults);
    show("status", byId("faults").disabled && !next.ending ? why : "");
  }
  frame = next;
  update();
};
frames.onerror = () => {
  frames.close();
  byId("faults").disabled = true;
  if (!frame?.ending) show("status", "The watcher has stopped, so this page shows the past.");
};

function animate() {
  if (frame) view.draw(frame, Math.min(1, (performance.now() - stepBegan) / stepMs));
  setTimeout(() => requestAnimationFrame(animate), 20 + (scene.edges.length + (frame?.moves.length ?? 0)) / 100);
}
animate();

async function send(fault, input) {
  if (!input.reportValidity()) return show("status", `Nothing was sent. ${input.validationMessage}`);
  show("status", `Sending the ${fault.kind}…`);
  const request = { method: "POST", headers: { Authorization: `Bearer ${secret}` }, body: JSON.stringify(fault) };
  show("status", await fetch("/fault", request).then((answer) => answer.text(), () => "The server did not answer."));
}

const [steps, to] = [byId("steps"), byId("to")];
const onNode = () => ({ nodes: [scene.names[byId("node").value]], steps: steps.value === "" ? null : steps.valueAsNumber });
byId("crash").onclick = () => send({ kind: "crash", ...onNode() }, steps);
byId("trap").onclick = () => send({ kind: "trap", ...onNode(), silent: byId("silent").checked || undefined }, steps);
byId("shock").onclick = () => send({ kind: "shock", to: to.valueAsNumber }, to);
