// A network at a step of its trace: where the nodes are, which edges are up, and who rests.

/** How many of the first `length` values that `valueAt` gives are at most `limit`. They must rise. */
function rank(length, valueAt, limit) {
  let [low, high] = [0, length];
  while (low < high) {
    const middle = (low + high) >> 1;
    valueAt(middle) <= limit ? (low = middle + 1) : (high = middle);
  }
  return low;
}

const within = (trace, step) => ((step % trace.period) + trace.period) % trace.period;
const changesBy = (changes, step) => rank(changes.length, (at) => changes[at], step);
const isUp = (trace, changes, step) => changesBy(changes, within(trace, step)) % 2 === 1;

export const edgesAt = ({ edges, trace }, step) =>
  trace ? edges.filter((_, edge) => isUp(trace, trace.edges[edge], step)) : edges;

export const isResting = ({ trace }, node, step) => Boolean(trace?.awake) && !isUp(trace, trace.awake[node], step);

/** A node's own age, of which the steps that it has rested since its last visit are no part. */
export function ownAge({ trace }, node, step, age) {
  if (!trace?.awake) return age;
  const changes = trace.awake[node];
  trace.sums ??= trace.awake.map((own) => {
    let sum = 0;
    return [0, ...own.map((change, at) => (sum += at % 2 ? change : -change))];
  });
  const awakeBefore = (end) => {
    const passed = changesBy(changes, within(trace, end));
    const sums = trace.sums[node];
    return Math.floor(end / trace.period) * sums.at(-1) + sums[passed] + (passed % 2) * within(trace, end);
  };
  return awakeBefore(step + 1) - awakeBefore(step + 1 - age);
}

/** The nodes' coordinates at a time that may lie between steps, or null for one that is not there. */
export function positionsAt({ positions, trace }, time) {
  if (!trace?.waypoints) return positions;
  const now = Math.min(within(trace, time), trace.period - 1);
  return trace.waypoints.map((rows) => {
    const passed = rank(rows.length, (at) => rows[at][0], now);
    if (rows.length === 1 || rows[passed - 1]?.[0] === now) return rows[Math.max(0, passed - 1)].slice(1);
    if (passed === 0 || passed === rows.length) return null;
    const [[start, ...from], [end, ...to]] = [rows[passed - 1], rows[passed]];
    return from.map((along, axis) => along + ((now - start) / (end - start)) * (to[axis] - along));
  });
}

export function boundsOf({ positions, trace }) {
  const points = trace?.waypoints?.flat().map((row) => row.slice(1)) ?? positions;
  const widen = (axis) => ([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])];
  return [0, 1].map((axis) => points.reduce(widen(axis), [Infinity, -Infinity]));
}

export const inForce = (marks, step) => marks.filter(({ at, end }) => at <= step && step < (end ?? Infinity));

export const inOrder = new Intl.Collator("en", { numeric: true }).compare;
export const hostsOf = ({ hosts }) => [...new Set(hosts.filter((host) => host !== null))].sort(inOrder);
export const hostColour = (place, hosts) => `hsl(${(55 + (360 * place) / hosts.length) % 360} 75% ${place % 2 ? 70 : 82}%)`;
