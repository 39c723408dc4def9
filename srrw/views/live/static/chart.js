// The population against the corridor. Faults lie in lanes above it, where they hide nothing.

import { count, FAULT, prepare, stroke } from "./pen.js";

const [LEFT, LANES, LANE, MOST_LINES] = [58, 4, 17, 30];

/** `history` has pairs of a step and a population, or null. Returns the step under an x. */
export function drawChart(canvas, corridor, { history, marks, cursor }, [first, last]) {
  const { pen, width, height } = prepare(canvas);
  const [right, top, bottom] = [width - 8, LANES * LANE + 14, height - 42];
  const most = Math.ceil(1.1 * history.reduce((high, [, tokens]) => Math.max(high, tokens), corridor?.[1] ?? 1));
  const x = (step) => LEFT + ((Math.min(last, Math.max(first, step)) - first) / (last - first || 1)) * (right - LEFT);
  const y = (tokens) => bottom - (tokens / most) * (bottom - top);
  const write = (text, at, textAlign) => Object.assign(pen, { textAlign, fillStyle: "#333" }).fillText(text, ...at);
  const box = (fillStyle, left, upper, across, down) => Object.assign(pen, { fillStyle }).fillRect(left, upper, across, down);

  if (corridor) box("#E4E4E4", LEFT, y(corridor[1]), right - LEFT, y(corridor[0]) - y(corridor[1]));
  const labelled = [];
  for (const tokens of [...(corridor ?? []), 0, most]) {
    if (labelled.some((other) => Math.abs(y(other) - y(tokens)) < 14)) continue;
    labelled.push(tokens);
    write(count(tokens), [LEFT - 6, y(tokens) + 4], "right");
  }
  stroke(pen, "#333", 1, [[[LEFT, top], [LEFT, bottom], [right, bottom]]]);
  write(count(first), [LEFT, bottom + 17], "left");
  write(count(last), [right, bottom + 17], "right");
  const hasGaps = history.some(([, tokens]) => tokens === null);
  write(`step; grey: corridor${hasGaps ? "; no line: unknown" : ""}`, [(LEFT + right) / 2, bottom + 34], "center");

  const shown = marks.filter(({ at, end }) => at <= last && (end ?? Infinity) >= first);
  const [freeFrom, until] = [Array(LANES).fill(0), history.at(-1)?.[0] ?? last];
  let unnamed = 0;
  for (const { at, end, name } of shown) {
    const [text, start, stop] = [name, x(at), x(Math.min(end ?? until, until))];
    const length = pen.measureText(text).width;
    const textFrom = Math.min(start + 3, right - length);
    const lane = freeFrom.findIndex((free) => free <= Math.min(start, textFrom));
    const floor = top - 10 - lane * LANE;
    if (lane < 0) {
      box(FAULT, start, top - 7, Math.max(1, stop - start), 4);
      unnamed += 1;
      continue;
    }
    freeFrom[lane] = Math.max(stop, textFrom + length) + 5;
    box("#F6D9C2", start, floor - LANE + 2, stop - start, LANE - 2);
    if (at >= first) box(FAULT, start, floor - LANE + 2, 1, LANE - 2);
    if (at >= first && shown.length <= MOST_LINES) box("#EDB891", start, top, 1, bottom - top);
    write(text, [textFrom, floor - 3], "left");
  }
  if (unnamed) ["+" + count(unnamed), "faults"].forEach((text, line) => write(text, [LEFT - 6, 24 + 14 * line], "right"));

  const known = [[]];
  for (const [step, tokens] of history) tokens === null ? known.push([]) : known.at(-1).push([x(step), y(tokens)]);
  pen.lineJoin = "round";
  stroke(pen, "#0072B2", history.length > 2 * width ? 0.6 : 1.5, known);
  if (cursor !== undefined) stroke(pen, "#000", 1.5, [[[x(cursor), top - 8], [x(cursor), bottom + 4]]]);
  pen.rotate(-Math.PI / 2);
  write("tokens", [-(top + bottom) / 2, 12], "center");
  return (along) => Math.round(first + ((along - LEFT) / (right - LEFT)) * (last - first));
}
