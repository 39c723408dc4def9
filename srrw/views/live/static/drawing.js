// The two canvases. Colours differ in lightness or shape too, for colour-blind readers.

const YOUNG = [207, 230, 245];
const OLD = [0, 53, 90];
const FAULT = "#D55E00";
const MAX_NAMED = 120;
const SUSPECT = "#CC79A7";

function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "13px system-ui, sans-serif";
  return { pen, width, height };
}

function stroke(pen, colour, width, lines) {
  pen.beginPath();
  for (const line of lines) line.forEach(([x, y], at) => (at ? pen.lineTo(x, y) : pen.moveTo(x, y)));
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

function circle(pen, [x, y], radius, fill, outline, width = 1) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.lineWidth = width;
  pen.fillStyle = fill;
  pen.strokeStyle = outline;
  pen.fill();
  pen.stroke();
}

/** The nodes' places on the canvas, in CSS pixels. */
export function fit(canvas, positions) {
  const [[left, right], [bottom, top]] = [0, 1].map((axis) =>
    positions.reduce(([low, high], at) => [Math.min(low, at[axis]), Math.max(high, at[axis])], [Infinity, -Infinity]),
  );
  const { clientWidth: width, clientHeight: height } = canvas;
  const scale = Math.min((width - 40) / (right - left || 1e-9), (height - 40) / (top - bottom || 1e-9));
  return positions.map(([x, y]) => [
    width / 2 + (x - (left + right) / 2) * scale,
    height / 2 - (y - (bottom + top) / 2) * scale,
  ]);
}

/** In the order given. A name that would cover an earlier one is left out. */
function drawNames(pen, width, graph, places, size, nodes) {
  const taken = [];
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#222", strokeStyle: "#fff", lineWidth: 3, lineJoin: "round" });
  for (const node of nodes.filter((one) => one >= 0)) {
    const label = graph.labels[node];
    const text = label.length > 18 ? `${label.slice(0, 17)}…` : label;
    const length = pen.measureText(text).width;
    const [x, y] = [Math.max(0, Math.min(places[node][0] - length / 2, width - length)), places[node][1] - size - 3];
    if (taken.some(([left, line, right]) => x < right && x + length > left && Math.abs(y - line) < 11)) continue;
    taken.push([x - 2, y, x + length + 2]);
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }
}

/** `progress` is how far along their edges the tokens are, from 0 to 1. */
export function drawGraph(canvas, graph, frame, selected, progress) {
  const { pen, width } = prepare(canvas);
  const places = fit(canvas, graph.positions);
  const size = Math.max(1.5, Math.min(10, width / Math.sqrt(places.length) / 9));
  const absent = new Set(frame.absent);
  stroke(pen, "#ccc", 0.7, graph.edges.map((ends) => ends.map((end) => places[end])));
  circle(pen, places[selected], size + 5, "transparent", "#000");
  places.forEach((place, node) => {
    if (absent.has(node)) return;
    const share = Math.min(1, frame.ages[node] / graph.old_age);
    circle(pen, place, size, `rgb(${YOUNG.map((young, at) => young + share * (OLD[at] - young))})`, "#567");
  });
  const mark = Math.max(size, 4);
  pen.setLineDash([3, 2]);
  for (const [x, y] of frame.absent.map((node) => places[node])) {
    pen.clearRect(x - mark, y - mark, 2 * mark, 2 * mark);
    stroke(pen, "#555", 2, [[[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]].map(([u, v]) => [x + u * mark, y + v * mark])]);
  }
  pen.setLineDash([]);
  for (const [x, y] of frame.traps.map((node) => places[node])) {
    stroke(pen, FAULT, 3, [1, -1].map((side) => [[x - mark, y - side * mark], [x + mark, y + side * mark]]));
  }
  for (const place of frame.suspects.map(({ node }) => places[graph.names.indexOf(node)]).filter(Boolean)) {
    circle(pen, place, mark + 8, "transparent", SUSPECT, 3);
  }
  const marked = [selected, ...frame.suspects.map(({ node }) => graph.names.indexOf(node)), ...frame.traps];
  const others = places.length <= MAX_NAMED ? places.keys() : [];
  drawNames(pen, width, graph, places, size, [...new Set([...marked.slice(0, MAX_NAMED), ...others])]);
  for (const [from, to] of frame.moves) {
    const place = places[from].map((start, axis) => start + progress * (places[to][axis] - start));
    circle(pen, place, Math.max(3, size / 2), "#E69F00", "#000");
  }
}

export function drawChart(canvas, corridor, frame) {
  const { pen, width, height } = prepare(canvas);
  const [left, right, top, bottom] = [58, width - 8, 22, height - 42];
  const first = frame.history[0]?.[0] ?? 0;
  const last = Math.max(first + 100, frame.step);
  const most = Math.ceil(1.1 * Math.max(corridor?.[1] ?? 1, ...frame.history.map(([, tokens]) => tokens)));
  const x = (step) => left + ((step - first) / (last - first)) * (right - left);
  const y = (tokens) => bottom - (tokens / most) * (bottom - top);
  const write = (text, at, align) => {
    pen.textAlign = align;
    pen.fillStyle = "#333";
    pen.fillText(text, ...at);
  };

  if (corridor) {
    pen.fillStyle = "#E4E4E4";
    pen.fillRect(left, y(corridor[1]), right - left, y(corridor[0]) - y(corridor[1]));
  }
  const labelled = [];
  for (const tokens of [...(corridor ?? []), 0, most]) {
    if (labelled.some((other) => Math.abs(y(other) - y(tokens)) < 14)) continue;
    labelled.push(tokens);
    write(tokens.toLocaleString("en"), [left - 6, y(tokens) + 4], "right");
  }
  stroke(pen, "#333", 1, [[[left, top], [left, bottom], [right, bottom]]]);
  write(first.toLocaleString("en"), [left, bottom + 17], "left");
  write(last.toLocaleString("en"), [right, bottom + 17], "right");
  write("step; the corridor is grey", [(left + right) / 2, bottom + 34], "center");

  let freeFrom = 0;
  for (const [step, kind] of frame.faults.filter(([at]) => at >= first)) {
    stroke(pen, FAULT, 1, [[[x(step), top], [x(step), bottom]]]);
    const start = Math.min(x(step), right - pen.measureText(kind).width);
    if (start < freeFrom) continue;
    write(kind, [start, top - 6], "left");
    freeFrom = start + pen.measureText(kind).width + 6;
  }
  const known = [[]];
  for (const [step, tokens] of frame.history) tokens === null ? known.push([]) : known.at(-1).push([x(step), y(tokens)]);
  stroke(pen, "#0072B2", 1.5, known);
  pen.rotate(-Math.PI / 2);
  write("tokens", [-(top + bottom) / 2, 12], "center");
}
