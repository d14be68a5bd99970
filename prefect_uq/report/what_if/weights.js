// Weighing the embedded draws for a reader's choice.
//
// A choice is a Map from controls to their settings. A setting has any of `spread` and `shift`,
// which move the input's distribution, `from` and `to`, which cut it off, and `category`. A draw's
// weight is the ratio of the new density to the study's, and zero outside the cuts.

// The code of a value that is not a number; see columns.py.
const MISSING = 0xffff;

function unpacked(text, Type) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = characters.charCodeAt(k);
  return new Type(bytes.buffer);
}

function decoded(knots, code) {
  if (code === MISSING) return NaN;
  const knot = code >> 8;
  const fraction = (code & 255) / 256;
  return fraction ? knots[knot] + fraction * (knots[knot + 1] - knots[knot]) : knots[knot];
}

// Return how many of the rising values are below the target.
function countBelow(rising, target) {
  let [low, high] = [0, rising.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (rising[middle] < target) low = middle + 1;
    else high = middle;
  }
  return low;
}

// One input. A continuous one has a constant density between each two knots.
class Control {
  constructor(entry, knotLevels) {
    Object.assign(this, entry);
    this.knots = unpacked(entry.values.knots, Float64Array);
    this.codes = unpacked(entry.values.codes, Uint16Array);
    this.values = new Float64Array(this.codes.length);
    for (let row = 0; row < this.codes.length; row++) {
      const value = decoded(this.knots, this.codes[row]);
      this.values[row] = entry.isWhole ? Math.round(value) : value;
    }
    this.isContinuous = "mean" in entry;
    if (!this.isContinuous) return;
    this.levels = knotLevels;
    this.densities = this.knots.subarray(1).map((knot, k) => {
      const width = knot - this.knots[k];
      return width ? (knotLevels[k + 1] - knotLevels[k]) / width : 0;
    });
  }

  // Return the value of the study's distribution that a setting moves to this one.
  origin(value, { spread = 1, shift = 0 }) {
    return this.mean + (value - this.mean - shift) / spread;
  }

  cumulative(value) {
    const k = countBelow(this.knots, value) - 1;
    if (k < 0 || k >= this.densities.length) return k < 0 ? 0 : 1;
    return this.levels[k] + this.densities[k] * (value - this.knots[k]);
  }

  // Return the share of a setting's distribution that lies where the study has no values at all.
  shareOutside(setting) {
    if (!isMoved(setting)) return 0;
    const { from = -Infinity, to = Infinity } = setting;
    const between = (low, high) =>
      Math.max(this.cumulative(this.origin(high, setting)) - this.cumulative(this.origin(low, setting)), 0);
    const [first, last] = [this.knots[0], this.knots.at(-1)];
    const outside = between(from, Math.min(first, to)) + between(Math.max(last, from), to);
    return outside && outside / between(from, to);
  }

  // Multiply the weights of the rows from `start` on by this input's part.
  weigh(weights, start, setting) {
    const { values, codes, knots, densities, mean } = this;
    const { from = setting.category ?? -Infinity, to = setting.category ?? Infinity } = setting;
    if (from > -Infinity || to < Infinity) {
      for (let k = 0; k < weights.length; k++) {
        if (!(values[start + k] >= from && values[start + k] <= to)) weights[k] = 0;
      }
    }
    if (!isMoved(setting)) return;
    const { spread = 1, shift = 0 } = setting;
    const last = densities.length - 1;
    // The search for each draw's origin starts from the origin of the knot below it.
    const starts = Int32Array.from(knots, (knot) => countBelow(knots, this.origin(knot, setting)) - 1);
    for (let k = 0; k < weights.length; k++) {
      const knot = Math.min(codes[start + k] >> 8, last);
      const origin = mean + (values[start + k] - mean - shift) / spread;
      let cell = starts[knot];
      while (cell <= last && knots[cell + 1] < origin) cell++;
      const isInside = cell >= 0 && cell <= last && densities[knot] > 0;
      weights[k] *= isInside ? densities[cell] / densities[knot] / spread : 0;
    }
  }
}

function isMoved({ spread = 1, shift = 0 }) {
  return spread !== 1 || shift !== 0;
}

// The weights of one choice. `count` is how many independent draws the weighted ones are worth.
class Weights {
  constructor(study, choice) {
    Object.assign(this, { study, choice, cache: new Map(), shares: new Map() });
    this.draws = this.of(study.draws);
    let [total, squares, largest] = [0, 0, 0];
    for (let k = 0; k < this.draws.length; k++) {
      const weight = this.draws[k];
      total += weight;
      squares += weight * weight;
      if (weight > largest) largest = weight;
    }
    Object.assign(this, { total, largest, count: total && total ** 2 / squares });
    this.mean = total / this.draws.length;
  }

  // Return the weights of a range of rows.
  of([start, end]) {
    if (!this.cache.has(start)) {
      const weights = new Float64Array(end - start).fill(1);
      for (const [control, setting] of this.choice) control.weigh(weights, start, setting);
      this.cache.set(start, weights);
    }
    return this.cache.get(start);
  }

  // Return the share of the draws that pass a test, with these weights and with the study's.
  share(key, test) {
    if (!this.shares.has(key)) {
      let [chosen, studied] = [0, 0];
      for (let row = 0; row < this.draws.length; row++) {
        if (test(row)) {
          chosen += this.draws[row];
          studied++;
        }
      }
      this.shares.set(key, { chosen: chosen / this.total, studied: studied / this.draws.length });
    }
    return this.shares.get(key);
  }
}
