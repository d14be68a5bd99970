// Turning weights into quantiles and probabilities, each with a 95% interval.
//
// An interval's low end comes from the low end of the surrogate's band at every draw, and is then
// lowered by the error of sampling. Its high end is found likewise. A result that cannot be given
// is an object with a `reason`, which is a clause.

// No result is given unless the weighted draws are worth this many independent ones.
const MIN_DRAWS = 100;
// A chance has a value only if the draws that violate the limit are worth this many.
const MIN_VIOLATING_DRAWS = 20;
// An interval allows for this many standard errors of sampling. It is more than 1.96, since uneven
// weights understate their own error.
const DRAW_ERRORS = 2.3;
// A region that no draw has hit may still hold the weight of this many draws.
const UNSEEN_DRAWS = 3.7;
// A choice may put at most this share of an input outside the study's own range...
const MAX_OUTSIDE = 0.001;
// ...and at most this much more of it than the study does where there are no runs.
const MAX_UNCOVERED = 0.1;
// No result is given if runs would fail in more than this share of the choice.
const MAX_FAILING = 0.5;
// The runs within a choice refute any surrogate if their quantile is this many standard errors off.
const REFUTING_ERRORS = 3.7;
// Above this error of a surrogate, its intervals are cut to those of the runs within the choice...
const INEXACT_ERROR = 0.1;
// ...which allow for this many standard errors...
const RUN_ERRORS = 2.6;
// ...if there are at least this many.
const MIN_RUNS = 12;
// Above this error, a surrogate gives no result without so many runs.
const POOR_ERROR = 0.5;

// Return why no result at all can be given for these weights, or "".
function obstacle(weights) {
  const moved = [...weights.choice].filter(([, setting]) => isMoved(setting)).map(([one]) => one);
  for (const [control, setting] of weights.choice) {
    if (setting.spread <= 0) return `the spread of ${control.name} must be above zero`;
    if (setting.from > setting.to) return `the range of ${control.name} ends before it starts`;
    if (control.shareOutside(setting) > MAX_OUTSIDE) {
      return `the runs do not cover this choice, which takes ${control.name} outside the study's range`;
    }
  }
  for (const control of moved) {
    const partners = control.partners.map((k) => weights.study.controls[k]);
    const other = partners.find((one) => one !== control && moved.includes(one));
    if (other) {
      return `${control.name} and ${other.name} are correlated, so only one of them can be shifted or narrowed at a time. Their ranges can both be cut`;
    }
  }
  return weights.count < MIN_DRAWS ? "too few draws remain to tell. Choose wider ranges" : "";
}

function failingShare(weights, view) {
  return view.mayFail ? weights.share("failing", (row) => view.mayFail[row]).chosen : 0;
}

// Return why the runs behind an output or limit say nothing of this choice, or "".
function lackOfRuns(weights, view, { coverage, countsCrashes }) {
  if (coverage === null) return "";
  if (!countsCrashes && failingShare(weights, view) > MAX_FAILING) {
    return "runs fail in most of this choice";
  }
  for (const control of weights.choice.keys()) {
    const place = weights.study.controls.indexOf(control);
    const [covered, { values }] = [weights.study.coverages[coverage][place], control];
    const isUncovered = control.categories
      ? (row) => !covered.includes(values[row])
      : (row) => values[row] < covered[0] || values[row] > covered[1];
    const { chosen, studied } = weights.share(`${coverage} ${place}`, isUncovered);
    if (chosen > studied + MAX_UNCOVERED) return `the runs do not cover this choice of ${control.name}`;
  }
  return "";
}

// Some values of an output in rising order, whose quantiles can be taken with any weights.
class Sample {
  constructor(knots, codes) {
    const keys = new Uint32Array(codes.length);
    for (let row = 0; row < codes.length; row++) keys[row] = (codes[row] << 16) | row;
    Object.assign(this, { knots, keys: keys.sort(), sums: new Float64Array(codes.length) });
  }

  // Return a function that gives the quantile at a level. It holds until the next call.
  weighted(weights) {
    const { keys, sums, knots } = this;
    let total = 0;
    for (let k = 0; k < keys.length; k++) sums[k] = total += weights[keys[k] & 0xffff];
    return (level) => {
      const target = Math.min(Math.max(level, 1e-12), 1) * total;
      return decoded(knots, keys[countBelow(sums, target)] >>> 16);
    };
  }
}

// Return the three rows of an output's band and its runs. They are sorted when first needed.
function samplesOf(output, draws) {
  if (!output.samples) {
    const knots = unpacked(output.values.knots, Float64Array);
    const codes = unpacked(output.values.codes, Uint16Array);
    const parts = [0, 1, 2, 3].map((k) => codes.subarray(k * draws, k < 3 ? (k + 1) * draws : undefined));
    output.samples = parts.map((part) => new Sample(knots, part));
  }
  return output.samples;
}

// Return how many runs lie within a choice, and a function that bounds a quantile by them alone.
function runsWithin(weights, output, sample, failing) {
  const ratios = weights.of(output.runRows);
  const own = ratios.map((ratio, k) => ratio * output.runWeights[k]);
  const total = own.reduce((sum, weight) => sum + weight, 0);
  const count = total && total ** 2 / own.reduce((sum, weight, k) => sum + weight * ratios[k], 0);
  const quantile = sample.weighted(own);
  const bounds = (level, errors) => {
    // The failed runs could have lain on either side of the quantile.
    const reach = errors * Math.sqrt((level * (1 - level)) / count) + 1 / count + failing;
    return [
      level - reach > 0 ? quantile(level - reach) : -Infinity,
      level + reach < 1 ? quantile(level + reach) : Infinity,
    ];
  };
  return { count, bounds };
}

// Return an output's `quantile`, a function from a level to its value and interval.
// The runs are tested against the surrogate at the given levels.
function distributionOf(weights, view, output, levels) {
  const reason = obstacle(weights) || lackOfRuns(weights, view, output);
  if (reason) return { reason };
  const samples = samplesOf(output, weights.draws.length);
  const runs = runsWithin(weights, output, samples[3], failingShare(weights, view));
  if (output.error > POOR_ERROR && runs.count < MIN_RUNS) {
    return { reason: "its surrogate is rough or noisy, and too few runs lie within this choice" };
  }
  const [lowest, middle, highest] = samples.slice(0, 3).map((one) => one.weighted(weights.draws));
  // Distributions that were estimated from a table are no better known than its rows tell.
  const count = weights.count / (1 + weights.draws.length / (weights.study.estimatedFrom ?? Infinity));
  const quantile = (level) => {
    const reach = DRAW_ERRORS * Math.sqrt((level * (1 - level)) / count);
    let [low, high] = [lowest(level - reach), highest(level + reach)];
    const usesRuns = output.error > INEXACT_ERROR && runs.count >= MIN_RUNS;
    const [least, most] = runs.bounds(level, usesRuns ? RUN_ERRORS : REFUTING_ERRORS);
    const isRefuted = least > high || most < low;
    if (usesRuns && !isRefuted) [low, high] = [Math.max(low, least), Math.min(high, most)];
    return { value: Math.min(Math.max(middle(level), low), high), low, high, isRefuted };
  };
  if (levels.some((level) => quantile(level).isRefuted)) {
    return { reason: "the runs within this choice disagree with its surrogate" };
  }
  return { quantile };
}

// Return the 95% bounds of a sum of weights. `heaviest` is the most that one more draw could add.
function boundsOfSum({ sum, squares }, heaviest) {
  const count = sum && sum ** 2 / squares;
  if (count >= MIN_VIOLATING_DRAWS) {
    const factor = Math.exp(DRAW_ERRORS / Math.sqrt(count));
    return { low: sum / factor, high: sum * factor, isKnown: true };
  }
  return { low: 0, high: sum + DRAW_ERRORS * Math.sqrt(squares) + UNSEEN_DRAWS * heaviest };
}

// Return a limit's probability. If `isBound`, only its high end can be trusted.
function chanceOf(weights, view, limit) {
  const reason = obstacle(weights) || lackOfRuns(weights, view, limit);
  if (reason) return { reason };
  if (!weights.choice.size) return limit.studied;
  const ratios = weights.of(limit.rows);
  const [sums, squares] = [new Float64Array(4), new Float64Array(4)];
  let [largestRatio, largestWeight] = [weights.largest, [0, 0]];
  for (let k = 0; k < ratios.length; k++) {
    const [side, weight] = [limit.sides[k], (limit.weights[k] * ratios[k]) / weights.mean];
    sums[side] += weight;
    squares[side] += weight * weight;
    if (ratios[k] > largestRatio) largestRatio = ratios[k];
    if (limit.weights[k] > largestWeight[+!!side]) largestWeight[+!!side] = limit.weights[k];
  }
  largestRatio /= weights.mean;
  // Bound the probability of the sides from `first` up to `end`.
  const part = (first, end) => {
    const add = (values) => values.slice(first, end).reduce((a, b) => a + b);
    const heaviest = largestRatio * (first ? largestWeight[1] : Math.max(...largestWeight));
    return { sum: add(sums), ...boundsOfSum({ sum: add(sums), squares: add(squares) }, heaviest) };
  };
  const [possible, predicted, sure] = [1, 2, 3].map((side) => part(side, 4));
  let low, value, high;
  if (limit.isComplete) {
    const all = part(0, 4);
    if (!all.isKnown) return { reason: "too few draws remain to tell. Choose wider ranges" };
    low = sure.low / (sure.low + part(0, 3).high);
    value = predicted.sum / all.sum;
    high = possible.high / (possible.high + part(0, 1).low);
  } else {
    // The weights were divided by their mean over the study's draws, which has an error too.
    const factor = Math.exp(DRAW_ERRORS * Math.sqrt(Math.max(1 / weights.count - 1 / weights.draws.length, 0)));
    [low, value, high] = [sure.low / factor, predicted.sum, possible.high * factor];
  }
  // What the study's own interval allows for beyond the surrogate may all lie within the choice.
  const growth = Math.max(high / limit.studied.high, weights.draws.length / weights.count);
  high = Math.min(high + growth * limit.highAllowance, largestRatio * limit.studied.high);
  for (const [control, setting] of weights.choice) high += control.shareOutside(setting);
  high = Math.min(high, 1);
  value = Math.min(value, high);
  return { value, low: Math.min(low * limit.lowFactor, value), high, isBound: !predicted.isKnown };
}
