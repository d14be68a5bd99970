// Finding which input's tolerance to tighten, and by how much, to meet a goal.
//
// A measure is a function from weights to a result that should be small: a limit's chance, or the
// width of an output's range.

// An output's range lies between its quantiles at these levels.
const RANGE_LEVELS = [0.05, 0.95];
// The inputs are ranked by what this spread does...
const RANKING_SPREAD = 0.5;
// ...and this many of them are followed up.
const LEADING_INPUTS = 5;
// The spreads that are tried, from 95% down to 10% of the study's.
const SPREADS = Array.from({ length: 18 }, (_, k) => (95 - 5 * k) / 100);

function widthOf(weights, view, output) {
  const { reason, quantile } = distributionOf(weights, view, output, RANGE_LEVELS);
  if (reason) return { reason };
  const [first, last] = RANGE_LEVELS.map(quantile);
  const low = Math.max(last.low - first.high, 0);
  return { value: Math.max(last.value - first.value, low), low, high: last.high - first.low };
}

// The results of one measure with each input narrowed alone. They are kept as the goal changes.
class Tolerances {
  constructor(study, measure) {
    Object.assign(this, { study, measure, results: new Map() });
    this.studied = measure(new Weights(study, new Map()));
    const halved = (control) => this.at(control, RANKING_SPREAD).value ?? Infinity;
    this.leading = study.controls
      .filter((control) => control.isContinuous)
      .sort((a, b) => halved(a) - halved(b))
      .slice(0, LEADING_INPUTS);
  }

  at(control, spread) {
    const key = `${spread} ${control.name}`;
    if (!this.results.has(key)) {
      this.results.set(key, this.measure(new Weights(this.study, new Map([[control, { spread }]]))));
    }
    return this.results.get(key);
  }

  // Return the widest spread that is `likely` to meet a goal, and the widest whose whole interval
  // does, as `sure`. If there is none, `tightest` is the last spread that has a result.
  spreadsFor(control, goal) {
    const found = {};
    for (const spread of SPREADS) {
      const result = this.at(control, spread);
      if (result.reason) break;
      if (result.high <= goal) return { likely: found.likely ?? spread, sure: spread };
      if (result.isBound) break;
      found.tightest = spread;
      if (result.value <= goal) found.likely ??= spread;
      // An input that does little even when it is almost fixed needs no further search.
      const last = this.at(control, SPREADS.at(-1));
      if (!last.isBound && last.value > goal) return { tightest: SPREADS.at(-1) };
    }
    return found;
  }
}
