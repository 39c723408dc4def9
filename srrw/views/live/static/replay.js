// A replay: it makes each frame from the data in the page, for the step that the user picks.

import { drawChart } from "./chart.js";
import { byId, element, setUp, show, showFrame } from "./display.js";
import { count, shortened } from "./pen.js";
import { isResting } from "./scene.js";
import { Tokens } from "./tokens.js";

const [MOST_DRAWN, MOST_BUTTONS, MOST_JUMPS, TRAIL_STEPS] = [20000, 12, 500, 12];
const ORIGINS = { initial: "started", fork: "was forked", regeneration: "was regenerated", inserted: "was inserted", copy: "was copied", kept: "was taken back" };

const data = JSON.parse(byId("data").textContent);
const { scene, first, populations, marks, texts } = data;
const [tokens, last] = [await Tokens.read(data.tokens), first + populations.length - 1];
const curve = populations.map((population, at) => [first + at, population]);
let [time, playedAt, followed, frame, stepUnder, isDue] = [first, null, null, null, null, false];
const view = setUp(scene, refresh);

function frameAt(step) {
  const latest = new Float64Array(scene.names.length).fill(first - 1);
  const alive = tokens.at(step, latest, (node, at) => isResting(scene, node, at));
  const movesOf = (wanted) => [...alive].filter(([token]) => wanted(token)).map(([, move]) => move);
  const moves = [...alive.values()].slice(0, MOST_DRAWN);
  const absences = data.absences.filter(([, since, until]) => since <= step && step < (until ?? Infinity));
  return {
    ...{ step, alive, moves, marks, hidden: [], suspects: [], undrawn: alive.size - moves.length },
    trace_step: step,
    steps_seen: first ? step - first : Infinity,
    population: populations[step - first],
    ages: latest.map((visited) => step - visited),
    absent: [...new Set(absences.map(([node]) => node))],
    kin: followed && movesOf((token) => followed.kin.has(token)).slice(0, MOST_DRAWN),
    followed: followed && movesOf((token) => token === followed.token),
    trail: alive.has(followed?.token) ? tokens.trail(followed.token, step - TRAIL_STEPS, step) : [],
  };
}

function buttons(label, some) {
  const button = (token) => element("button", `…${String(tokens.life(token).id).slice(-6)}`, { onclick: () => follow(token) });
  const more = some.length > MOST_BUTTONS ? [`and ${count(some.length - MOST_BUTTONS)} more`] : [];
  return some.length ? [label, ...some.slice(0, MOST_BUTTONS).map(button), ...more] : [];
}

function follow(token) {
  const { id, parent, origin, born, bornAt, cause, ended, endedAt } = tokens.life(token);
  const where = (node) => (node < 0 ? "" : ` at node ${scene.titles[node]}`);
  const end = ended === Infinity ? "It was alive at the end." : `It ended${where(endedAt)} and counts until step ${count(ended - 1)} (${texts[cause]}).`;
  followed = { token, ...tokens.family(token) };
  byId("token").value = id;
  show("life", `It ${ORIGINS[texts[origin]]}${where(bornAt)} and counts from step ${count(born)}. ${end} Descendants in this replay: ${count(followed.descendants)}.`);
  const parents = [tokens.find(parent)].filter((one) => one !== undefined);
  const earlier = parent !== null && !parents.length ? [`Its parent, ${parent}, is not in this replay.`] : [];
  byId("family").replaceChildren(...earlier, ...buttons("Parent", parents), ...buttons("Children", followed.children));
  goTo(born <= time && time < ended ? Math.floor(time) : born);
}

function showStep(step) {
  frame = frameAt(step);
  showFrame(scene, frame, view.chosen);
  byId("time").value = step;
  const here = [...frame.alive].filter(([, [node]]) => node === view.chosen).map(([token]) => token);
  const none = view.chosen === null ? "Choose a node to pick one of its tokens." : "No token is at the chosen node.";
  byId("here").replaceChildren(...(here.length ? buttons("At the chosen node", here) : [none]));
  const span = Math.min(Number(byId("span").value), last - first);
  const from = Math.max(first, Math.min(step - Math.floor(span / 2), last - span));
  const history = curve.slice(from - first, from - first + span + 1);
  stepUnder = drawChart(byId("chart"), scene.corridor, { history, marks, cursor: step }, [from, from + span]);
}

function render(now) {
  isDue = false;
  if (playedAt !== null) {
    time = Math.min(last, time + (Math.max(0, now - playedAt) / 1000) * byId("speed").value);
    playedAt = time < last ? now : null;
  }
  if (frame?.step !== Math.floor(time)) showStep(Math.floor(time));
  view.draw(frame, time % 1);
  show("play", playedAt === null ? "Play" : "Pause");
  if (playedAt !== null) askForFrame();
}

function askForFrame() {
  if (!isDue) requestAnimationFrame(render);
  isDue = true;
}

function refresh() {
  frame = null;
  askForFrame();
}

function goTo(step) {
  [time, playedAt] = [Math.max(first, Math.min(last, step)), null];
  refresh();
}

function play() {
  const wasPlaying = playedAt !== null;
  goTo(time < last ? Math.floor(time) : first);
  if (!wasPlaying) playedAt = performance.now();
}

show("ending", data.verdict);
Object.assign(byId("time"), { min: first, max: last, oninput: ({ target }) => goTo(target.valueAsNumber) });
const jumps = { "Outside the corridor, worst first": data.excursions, Faults: marks.map(({ at, text }) => [at, text]) };
for (const [label, targets] of Object.entries(jumps).filter(([, some]) => some.length)) {
  const group = element("optgroup", "", { label: targets.length > MOST_JUMPS ? `${label}, the first ${MOST_JUMPS}` : label });
  group.append(...targets.slice(0, MOST_JUMPS).map(([step, text]) => new Option(shortened(text, 80), step)));
  byId("jump").append(group);
}
byId("jump").onchange = ({ target }) => (goTo(Number(target.value)), (target.value = ""));
byId("play").onclick = play;
byId("back").onclick = () => goTo(Math.floor(time) - 1);
byId("forward").onclick = () => goTo(Math.floor(time) + 1);
byId("span").onchange = refresh;
byId("chart").onclick = ({ offsetX }) => goTo(stepUnder(offsetX));
byId("token").oninput = ({ target: { value } }) => {
  const token = /^\d+$/.test(value.trim()) ? tokens.find(BigInt(value)) : undefined;
  if (token !== undefined) return follow(token);
  followed = null;
  show("life", value ? "No token of this replay has that id." : "");
  byId("family").replaceChildren();
  refresh();
};
addEventListener("keydown", (event) => {
  const id = { ArrowLeft: "back", ArrowRight: "forward", " ": event.target === document.body && "play" }[event.key];
  if (!id || event.target.matches("input, select")) return;
  event.preventDefault();
  byId(id).click();
});
refresh();
