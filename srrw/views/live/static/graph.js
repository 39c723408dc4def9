// The graph's canvas, which can be zoomed and dragged. Marks and names lie above the tokens.

import { circle, FAULT, prepare, shortened, stroke } from "./pen.js";
import { boundsOf, edgesAt, hostColour, hostsOf, inForce, isResting, ownAge, positionsAt } from "./scene.js";

const [YOUNG, OLD] = [[207, 230, 245], [0, 53, 90]];
const [TOKEN, FOLLOWED, KIN, SUSPECT] = ["#E69F00", "#009E73", "#F0E442", "#CC79A7"];
const [MAX_NAMED, MAX_ZOOM] = [120, 200];

export class GraphView {
  chosen = null;

  constructor(canvas, scene, onChange) {
    Object.assign(this, { canvas, scene, onChange, bounds: boundsOf(scene), positions: scene.positions });
    const colours = new Map(hostsOf(scene).map((host, place, all) => [host, hostColour(place, all)]));
    this.hostColours = scene.hosts.map((host) => colours.get(host));
    this.showWhole();
    this.#listen();
  }

  showWhole() {
    [this.zoom, this.centre] = [1, this.bounds.map(([low, high]) => (low + high) / 2)];
  }

  /** Zoom about a point of the canvas, or else towards the chosen node. */
  zoomBy(factor, point) {
    const before = point && this.#toScene(point);
    this.zoom = Math.min(MAX_ZOOM, this.zoom * factor);
    if (this.zoom <= 1) this.showWhole();
    else if (point) this.centre = this.#toScene(point).map((after, axis) => this.centre[axis] + before[axis] - after);
    else this.centre = this.positions[this.chosen] ?? this.centre;
    this.canvas.style.touchAction = this.zoom > 1 ? "none" : "auto";
  }

  /** `progress` is how far along their edges the tokens are, from 0 to 1. */
  draw(frame, progress) {
    const { pen, width, height } = prepare(this.canvas);
    const { scene } = this;
    this.positions = positionsAt(scene, frame.trace_step + progress);
    const places = (this.places = this.#toCanvas(this.positions));
    const size = Math.max(1.5, Math.min(10, (width * this.zoom) / Math.sqrt(places.length) / 9));
    const isSeen = (node) => places[node] && [width, height].every((most, axis) => Math.abs(places[node][axis] - most / 2) < most / 2 + size);
    const lines = (ways) => ways.map((way) => way.map((node) => places[node])).filter((line) => line.every(Boolean));
    const [seen, faults] = [[...places.keys()].filter(isSeen), inForce(frame.marks, frame.step)];
    const [absent, hidden] = [new Set(frame.absent), new Set(frame.hidden)];
    const drawNode = (node) => {
      const share = Math.min(1, ownAge(scene, node, frame.trace_step, frame.ages[node]) / scene.old_age);
      const fill = `rgb(${YOUNG.map((young, at) => young + share * (OLD[at] - young))})`;
      if (hidden.has(node)) circle(pen, places[node], size, "#eee", "#ccc");
      else if (!absent.has(node)) circle(pen, places[node], size * (isResting(scene, node, frame.trace_step) ? 0.6 : 1), fill, "#567");
    };
    const drawTokens = (moves, radius, colour) => {
      for (const [from, to] of lines(moves)) {
        circle(pen, from.map((start, axis) => start + progress * (to[axis] - start)), radius, colour, "#000", Math.min(1, radius / 4));
      }
    };

    for (const node of seen) if (this.hostColours[node]) circle(pen, places[node], 1.8 * size + 1, this.hostColours[node]);
    stroke(pen, scene.trace ? "#999" : "#ccc", 0.7, lines(edgesAt(scene, frame.trace_step)));
    stroke(pen, FAULT, 2.5, lines(faults.flatMap(({ edges }) => edges)));
    seen.forEach(drawNode);
    stroke(pen, FOLLOWED, 2.5, lines([frame.trail ?? []]));
    drawTokens(frame.moves, Math.max(1.8, size / 2), TOKEN);
    drawTokens(frame.kin ?? [], Math.max(3, size / 1.7), KIN);

    const mark = Math.max(size, 4);
    const struck = (isTrap) => faults.filter(({ is_trap }) => is_trap === isTrap).flatMap(({ nodes }) => nodes).filter(isSeen);
    const traps = [...scene.traps.filter(isSeen), ...struck(true)];
    const suspects = frame.suspects.map(({ node }) => scene.names.indexOf(node)).filter(isSeen);
    const around = (node, corners) => corners.map(([u, v]) => [places[node][0] + u * mark, places[node][1] + v * mark]);
    if (isSeen(this.chosen)) {
      circle(pen, places[this.chosen], size + 5, size < 5 && "#fff", "#000", 1.5);
      if (size < 5) drawNode(this.chosen);
    }
    for (const node of struck(false)) if (!absent.has(node)) circle(pen, places[node], size + 2.5, null, FAULT, 2);
    pen.setLineDash([3, 2]);
    stroke(pen, "#555", 2, frame.absent.filter(isSeen).map((node) => around(node, [[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])));
    pen.setLineDash([]);
    const crosses = traps.flatMap((node) => [1, -1].map((side) => around(node, [[-1, -side], [1, side]])));
    stroke(pen, "#fff", 6, crosses);
    stroke(pen, FAULT, 3, crosses);
    for (const node of suspects) circle(pen, places[node], mark + 8, null, SUSPECT, 3);
    drawTokens(frame.followed ?? [], Math.max(5, size / 1.3), FOLLOWED);
    const marked = [this.chosen, ...suspects, ...traps, ...struck(false)].filter(isSeen).slice(0, MAX_NAMED);
    this.#drawNames(pen, width, mark, new Set([...marked, ...(seen.length <= MAX_NAMED ? seen : [])]));
  }

  /** In the order given. A name that would cover an earlier one is left out. */
  #drawNames(pen, width, size, nodes) {
    const taken = [];
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#222", strokeStyle: "#fff", lineWidth: 3, lineJoin: "round" });
    for (const node of nodes) {
      const [text, place] = [shortened(this.scene.labels[node], 18), this.places[node]];
      const length = pen.measureText(text).width;
      const [x, y] = [Math.max(0, Math.min(place[0] - length / 2, width - length)), place[1] - size - 3 - 4 * (node === this.chosen)];
      if (taken.some(([left, line, right]) => x < right && x + length > left && Math.abs(y - line) < 11)) continue;
      taken.push([x - 2, y, x + length + 2]);
      pen.strokeText(text, x, y);
      pen.fillText(text, x, y);
    }
  }

  /** The canvas's middle, and its pixels for a unit along each axis. */
  #axes() {
    const sizes = [this.canvas.clientWidth, this.canvas.clientHeight];
    const scale = this.zoom * Math.min(...this.bounds.map(([low, high], axis) => (sizes[axis] - 54) / (high - low || 1e-9)));
    return [sizes.map((size) => size / 2), [scale, -scale]];
  }

  #toCanvas(points) {
    const [middle, scales] = this.#axes();
    return points.map((point) => point?.map((along, axis) => middle[axis] + (along - this.centre[axis]) * scales[axis]));
  }

  #toScene(point) {
    const [middle, scales] = this.#axes();
    return point.map((along, axis) => this.centre[axis] + (along - middle[axis]) / scales[axis]);
  }

  #listen() {
    const { canvas } = this;
    let [held, dragged] = [null, 0];
    canvas.onwheel = (event) => {
      if (this.zoom === 1 && event.deltaY > 0) return;
      event.preventDefault();
      this.zoomBy(event.deltaY < 0 ? 1.25 : 0.8, [event.offsetX, event.offsetY]);
      this.onChange();
    };
    canvas.onpointerdown = ({ offsetX, offsetY }) => ([held, dragged] = [this.#toScene([offsetX, offsetY]), 0]);
    canvas.onpointermove = ({ offsetX, offsetY, movementX, movementY, buttons }) => {
      if (!buttons || !held || this.zoom === 1) return;
      dragged += Math.hypot(movementX, movementY);
      this.centre = this.#toScene([offsetX, offsetY]).map((now, axis) => this.centre[axis] + held[axis] - now);
      this.onChange();
    };
    canvas.onclick = ({ offsetX, offsetY }) => {
      if (dragged > 4 || !this.places) return;
      const distances = this.places.map((place) => (place ? Math.hypot(place[0] - offsetX, place[1] - offsetY) : Infinity));
      this.chosen = distances.reduce((best, distance, node) => (distance < distances[best] ? node : best), 0);
      this.onChange();
    };
  }
}
