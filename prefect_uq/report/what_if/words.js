// Numbers and intervals as text, in the forms that the rest of the report uses.

// From this probability on, a percentage reads better than "1 in so many".
const MIN_PERCENTAGE = 0.1;
// A number is written with a power of ten if its leading digit's power is outside this range.
const PLAIN_POWERS = [-4, 5];
const LARGE_NUMBERS = [[1e9, " billion"], [1e6, " million"], [1, ""]];

// Round to a multiple of a power of ten. The inner rounding absorbs floating-point error.
function roundedTo(value, power, direction = Math.round) {
  return direction(Number((value / 10 ** power).toPrecision(12))) * 10 ** power;
}

function leadingPower(value) {
  return Math.floor(Math.log10(Math.abs(value)));
}

function numberText(value, digits = 3) {
  if (!value) return "0";
  const [mantissa, power] = value.toExponential(digits - 1).split("e").map(Number);
  if (power >= PLAIN_POWERS[0] && power <= PLAIN_POWERS[1]) {
    return String(Number(value.toPrecision(digits)));
  }
  return `${mantissa}×10${String(power).replace(/./g, (c) => "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"["-0123456789".indexOf(c)])}`;
}

function withUnits(text, units) {
  return units && units !== "%" ? `${text} ${units}` : text + units;
}

// The interval's ends are rounded outwards, so that it never looks narrower than it is.
function estimateText({ value, low, high }) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const power = size && Math.max(leadingPower((high - low) / 6), leadingPower(size) - 9);
  const text = (number, direction) => numberText(roundedTo(number, power, direction), 12);
  return [text(value), `${text(low, Math.floor)} to ${text(high, Math.ceil)}`];
}

// A direction of 1 rounds the probability up, and -1 down.
function oddsText(probability, direction = 0, asPercentage = probability >= MIN_PERCENTAGE) {
  if (!probability) return "0";
  const round = (sign) => [Math.floor, Math.round, Math.ceil][sign + 1];
  if (asPercentage) {
    // Two digits of the rarer outcome are kept, so 99.9% does not become 100%.
    const rarer = Math.max(100 * Math.min(probability, 1 - probability), 0.1);
    const power = Math.min(leadingPower(rarer), leadingPower(100 * probability)) - 1;
    return `${numberText(roundedTo(100 * probability, power, round(direction)), 6)}%`;
  }
  const oneIn = roundedTo(1 / probability, leadingPower(1 / probability) - 1, round(-direction));
  const [size, word] = LARGE_NUMBERS.find(([size]) => oneIn >= 0.999 * size);
  return `1 in ${(oneIn / size).toLocaleString("en")}${word}`;
}

// Return a chance's main text, and the smaller text that goes with it.
function chanceText({ value, low, high, isBound }) {
  if (isBound) return [`at most ${oddsText(high, 1)}`, "too few draws violate it to say more"];
  if (!low) return [`at most ${oddsText(high, 1)}`, value ? `best guess ${oddsText(value)}` : ""];
  const asPercentage = high >= MIN_PERCENTAGE;
  const ends = `${oddsText(low, -1, asPercentage)} to ${oddsText(high, 1, asPercentage)}`;
  return [oddsText(value, 0, asPercentage), ends];
}

// Say what an input's tolerance is with a setting.
function toleranceText(control, { spread = 1, shift = 0 }) {
  if (spread <= 0) return "";
  const { knots, mean, std, units } = control;
  if (!control.isBounded) {
    const centre = numberText(roundedTo(mean + shift, leadingPower(std) - 2), 12);
    return `mean ${withUnits(centre, units)}, std. dev. ${withUnits(numberText(spread * std), units)}`;
  }
  const power = leadingPower(spread * (knots.at(-1) - knots[0])) - 2;
  const end = (value) => numberText(roundedTo(mean + shift + spread * (value - mean), power), 12);
  return withUnits(`${end(knots[0])} to ${end(knots.at(-1))}`, units);
}
