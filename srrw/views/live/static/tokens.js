// A replay's tokens, in order of birth. A token is given by its place in that order.

const COLUMNS = ["start", "length", "origin", "born", "bornAt", "cause", "ended", "endedAt"];

async function unpack(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
}

export class Tokens {
  static async read(packed) {
    return new Tokens(...(await Promise.all(packed.map(unpack))));
  }

  constructor(ids, columns, nodes) {
    [this.ids, this.columns, this.nodes] = [new BigInt64Array(ids), new Float64Array(columns), new Uint32Array(nodes)];
    this.count = this.ids.length / 2;
    this.offsets = new Uint32Array(this.count + 1);
    for (let token = 0; token < this.count; token++) this.offsets[token + 1] = this.offsets[token] + this.columns[8 * token + 1];
  }

  life(token) {
    const columns = COLUMNS.map((name, column) => [name, this.columns[8 * token + column]]);
    const [id, parent] = this.ids.subarray(2 * token, 2 * token + 2);
    return { id, parent: parent < 0 ? null : parent, ...Object.fromEntries(columns) };
  }

  find(id) {
    this.places ??= new Map(Array.from({ length: this.count }, (_, token) => [this.ids[2 * token], token]));
    return this.places.get(id);
  }

  /** Its nodes in the steps from `first` to `last`. */
  trail(token, first, last) {
    const [origin, start, stop] = [this.offsets[token] - this.columns[8 * token], this.offsets[token], this.offsets[token + 1]];
    return [...this.nodes.subarray(Math.max(start, origin + first), Math.max(start, Math.min(stop, origin + last + 1)))];
  }

  /** The live tokens, each with its node and its next. It raises `latest` to each node's latest visit. */
  at(step, latest, isResting) {
    const { columns, offsets, nodes } = this;
    const alive = [];
    for (let token = this.count - 1; token >= 0; token--) {
      const origin = offsets[token] - columns[8 * token];
      const [here, stop] = [origin + step, offsets[token + 1]];
      for (let at = Math.min(stop - 1, here); at >= offsets[token]; at--) {
        if (latest[nodes[at]] < at - origin && !isResting(nodes[at], at - origin)) latest[nodes[at]] = at - origin;
      }
      if (offsets[token] <= here && here < stop) alive.push([token, [nodes[here], nodes[Math.min(here + 1, stop - 1)]]]);
    }
    return new Map(alive.reverse());
  }

  /** Its children, and all its ancestors and descendants. */
  family(token) {
    const parentOf = (one) => this.find(this.ids[2 * one + 1]);
    const [children, kin] = [[], new Set([token])];
    for (let other = token + 1; other < this.count; other++) {
      if (kin.has(parentOf(other))) kin.add(other);
      if (parentOf(other) === token) children.push(other);
    }
    const descendants = kin.size - 1;
    for (let one = parentOf(token); one !== undefined && !kin.has(one); one = parentOf(one)) kin.add(one);
    return { children, descendants, kin };
  }
}
