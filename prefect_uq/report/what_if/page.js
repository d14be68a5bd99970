// The controls, tables and plot of the what-if part.
//
// Users' names only ever become the text of an element. None is passed to Bokeh, which would read
// $$...$$ as mathematics, so the plot's axis has its label in the page.

const TABLE_LEVELS = [0.05, 0.5, 0.95];
const PLOT_LEVELS = Array.from({ length: 49 }, (_, k) => (k + 1) / 50);
// The sliders reach this spread, in percent, for an input without bounds. Others cannot widen.
const MAX_SPREAD = 125;
// They shift such an input by up to this many standard deviations.
const MAX_SHIFT = 2;
// A remark says where runs fail, if that is more than this share of the choice.
const NOTABLE_FAILING = 0.01;
// The first goal is this share of a chance...
const FIRST_CHANCE_GOAL = 0.1;
// ...or this share of an output's range.
const FIRST_WIDTH_GOAL = 0.8;
const BLUE = "#1f5f99";
const LIGHT_BLUE = "#9cc3e6";
const GREY = "#8a949e";

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const nameOf = ({ name }) => element("code", {}, name);
const labelOf = ({ name, units }) => (units ? `${name} (${units})` : name);
const cell = ([main, detail]) => element("td", {}, main, element("small", {}, detail));
const noNumber = (reason, colSpan = 1) => element("td", { colSpan, className: "reason" }, `No number: ${reason}.`);

function fillSelect(select, labels) {
  const chosen = select.selectedOptions[0]?.text;
  select.replaceChildren(...labels.map((label) => element("option", {}, label)));
  select.selectedIndex = Math.max([...select.options].findIndex(({ text }) => text === chosen), 0);
}

function readStudy() {
  const study = JSON.parse(byId("what-if-data").textContent);
  const knotLevels = unpacked(study.knotLevels, Float64Array);
  study.controls = study.controls.map((entry) => new Control(entry, knotLevels));
  study.coverages = study.coverages.map((each) => each.map((text) => unpacked(text, Float64Array)));
  for (const view of study.views) {
    view.mayFail &&= unpacked(view.mayFail, Uint8Array);
    for (const output of view.outputs) output.runWeights = unpacked(output.runWeights, Float32Array);
    for (const limit of view.limits) {
      limit.weights = unpacked(limit.weights, Float32Array);
      limit.sides = unpacked(limit.sides, Uint8Array);
    }
  }
  return study;
}

// One input's row of the form. `fields` has its form elements by the key of the setting.
class ControlRow {
  constructor(control) {
    Object.assign(this, { control, fields: {} });
    this.tolerance = element("small");
    this.row = element("tr", {}, element("th", {}, labelOf(control), this.tolerance));
    if (control.categories) {
      const options = ["(as studied)", ...control.categories].map((text) => element("option", {}, text));
      this.fields.category = element("select", { name: "category", ariaLabel: control.name }, ...options);
      this.row.append(element("td", { colSpan: 3 }, this.fields.category));
      return;
    }
    const { knots, std, isBounded } = control;
    const range = knots.at(-1) - knots[0];
    const power = leadingPower(control.isContinuous ? std : range) - 1;
    const step = control.isWhole ? 1 : Number(`1e${power}`);
    if (control.isContinuous) {
      const reach = roundedTo(isBounded ? range / 2 : MAX_SHIFT * std, power).toPrecision(12);
      this.row.append(
        this.slider("spread", { min: 5, max: isBounded ? 100 : MAX_SPREAD, step: 1, defaultValue: 100 }),
        this.slider("shift", { min: -reach, max: reach, step, defaultValue: 0 }),
      );
    } else {
      this.row.append(element("td", { colSpan: 2 }));
    }
    // Each end shows as a hint where nearly all of the input lies.
    const typical = control.isContinuous && !isBounded;
    const ends = typical ? [0.001, 0.999].map((p) => knots[countBelow(control.levels, p)]) : [knots[0], knots.at(-1)];
    const [from, to] = ["from", "to"].map((key, k) => {
      const placeholder = Number(roundedTo(ends[k], control.isWhole ? 0 : power - !typical).toPrecision(12));
      return this.field(key, { step: "any", placeholder });
    });
    this.row.append(element("td", {}, from, " to ", to));
  }

  field(name, properties) {
    const ariaLabel = `${this.control.name}: ${name}`;
    return (this.fields[name] = element("input", { type: "number", name, ariaLabel, ...properties }));
  }

  slider(name, properties) {
    const field = this.field(name, { ...properties, step: "any" });
    const slider = element("input", { type: "range", ariaLabel: field.ariaLabel, ...properties });
    slider.oninput = () => (field.value = slider.value);
    field.oninput = () => (slider.value = field.value);
    return element("td", {}, slider, field);
  }

  set(name, value) {
    this.fields[name].value = value;
    this.fields[name].oninput();
  }

  // Return the setting, which has only the keys that differ from the study.
  setting() {
    const setting = {};
    for (const [key, field] of Object.entries(this.fields)) {
      if (key === "category") {
        if (field.selectedIndex) setting.category = field.selectedIndex - 1;
      } else if (field.value !== "" && field.valueAsNumber !== Number(field.defaultValue || NaN)) {
        setting[key] = field.valueAsNumber / (key === "spread" ? 100 : 1);
      }
    }
    return setting;
  }

  show(setting) {
    this.row.classList.toggle("changed", Object.keys(setting).length > 0);
    if (this.control.isContinuous) this.tolerance.textContent = toleranceText(this.control, setting);
  }
}

// The distribution of one output, as studied and for the choice.
class Plot {
  constructor(target) {
    const empty = (...keys) => new Bokeh.ColumnDataSource({ data: Object.fromEntries(keys.map((key) => [key, []])) });
    this.studied = empty("level", "value");
    this.chosen = empty("level", "value", "low", "high");
    this.range = new Bokeh.Range1d({ start: 0, end: 1 });
    const figure = Bokeh.Plotting.figure({
      height: 260,
      sizing_mode: "stretch_width",
      tools: [],
      toolbar_location: null,
      x_range: this.range,
      y_range: [0, 1],
      y_axis_label: "chance of lying below",
    });
    const [level, value, low, high] = ["level", "value", "low", "high"].map((field) => ({ field }));
    figure.harea({ y: level, x1: low, x2: high, source: this.chosen, fill_color: LIGHT_BLUE });
    figure.line({ x: value, y: level, source: this.studied, line_color: GREY, line_width: 2, line_dash: "dashed" });
    figure.line({ x: value, y: level, source: this.chosen, line_color: BLUE, line_width: 2 });
    figure.yaxis.formatter = new Bokeh.NumeralTickFormatter({ format: "0%" });
    figure.yaxis.axis_label_text_font_style = "normal";
    figure.xaxis.formatter = new Bokeh.BasicTickFormatter({ power_limit_high: 7, power_limit_low: -5 });
    Bokeh.Plotting.show(figure, target);
  }

  // Each curve is a list of results at PLOT_LEVELS, and is empty if there is no result.
  show(studied, chosen) {
    const columns = (curve, keys) => ({
      level: curve.length ? PLOT_LEVELS : [],
      ...Object.fromEntries(keys.map((key) => [key, curve.map((point) => point[key])])),
    });
    this.studied.data = columns(studied, ["value"]);
    this.chosen.data = columns(chosen, ["value", "low", "high"]);
    const all = [...studied.map(({ value }) => value), ...chosen.flatMap(({ low, high }) => [low, high])];
    if (!all.length) return;
    const [least, most] = [Math.min(...all), Math.max(...all)];
    const margin = 0.03 * (most - least) || 1;
    this.range.setv({ start: least - margin, end: most + margin });
  }
}

class Page {
  constructor() {
    this.study = readStudy();
    this.asStudied = new Map();
    this.rows = this.study.controls.map((control) => new ControlRow(control));
    byId("what-if").hidden = false;
    byId("what-if-inputs").append(...this.rows.map(({ row }) => row));
    fillSelect(byId("what-if-case"), this.study.views.map((view) => view.case || "(all cases)"));
    byId("what-if-case").closest("p").hidden = this.study.views.length < 2;
    this.plot = new Plot(byId("what-if-plot"));
    byId("what-if-form").oninput = byId("what-if-plotted").oninput = () => this.showResults();
    byId("what-if-form").onsubmit = (event) => event.preventDefault();
    byId("what-if-reset").onclick = () => this.tryOut();
    byId("what-if-case").oninput = () => this.showCase();
    byId("what-if-target").oninput = () => this.showTarget();
    byId("what-if-goal").oninput = () => this.showTolerances();
    this.showCase();
  }

  showCase() {
    const view = (this.view = this.study.views[byId("what-if-case").selectedIndex]);
    fillSelect(byId("what-if-plotted"), view.outputs.map(labelOf));
    fillSelect(byId("what-if-target"), [
      ...view.limits.map(({ name }) => `the chance of ${name}`),
      ...view.outputs.map(({ name }) => `the middle 90% of ${name}`),
    ]);
    byId("what-if-limits").parentElement.hidden = !view.limits.length;
    byId("what-if-distributions").hidden = !view.outputs.length;
    const items = view.unavailable.map((one) => element("li", {}, "No number for ", nameOf(one), `: ${one.reason}.`));
    byId("what-if-unavailable").replaceChildren(...items);
    this.showTarget();
    this.showResults();
  }

  // Return to the study's inputs, but for one spread if that is given.
  tryOut(control, spread) {
    byId("what-if-form").reset();
    this.rows.find((row) => row.control === control)?.set("spread", Math.round(100 * spread));
    this.showResults();
  }

  showResults() {
    const choice = new Map();
    for (const row of this.rows) {
      const setting = row.setting();
      row.show(setting);
      if (Object.keys(setting).length) choice.set(row.control, setting);
    }
    const weights = new Weights(this.study, choice);
    const [reason, remarks] = [obstacle(weights), []];
    if (reason) remarks.push(`No numbers: ${reason}.`);
    const failing = reason ? 0 : failingShare(weights, this.view);
    if (failing > NOTABLE_FAILING) {
      remarks.push(`Runs fail in about ${oddsText(failing, 0, true)} of this choice, where the results are extrapolated.`);
    }
    // A reason that holds for every result is given only once.
    const refusal = (result, span) => (reason ? element("td", { colSpan: span }, "–") : noNumber(result.reason, span));
    const limitRows = this.view.limits.map((limit) => {
      const result = chanceOf(weights, this.view, limit);
      if (result.value < limit.searchedDownTo) {
        remarks.push(`The runs did not search for ways to violate ${limit.name} that are rarer than ${oddsText(limit.searchedDownTo)}. Confirm this choice with new runs.`);
      }
      const chosen = result.reason ? refusal(result, 1) : cell(chanceText(result));
      return element("tr", {}, element("th", {}, limit.name), cell(chanceText(limit.studied)), chosen);
    });
    const outputRows = this.view.outputs.map((output, k) => {
      const studied = this.studiedOf(output);
      const { reason, quantile } = distributionOf(weights, this.view, output, TABLE_LEVELS);
      if (k === byId("what-if-plotted").selectedIndex) {
        this.plot.show(studied.curve, reason ? [] : PLOT_LEVELS.map(quantile));
        byId("what-if-axis").textContent = labelOf(output);
      }
      const cells = reason ? [refusal({ reason }, 3)] : TABLE_LEVELS.map((level) => cell(estimateText(quantile(level))));
      const before = element("td", { className: "studied" }, studied.text);
      return element("tr", {}, element("th", {}, labelOf(output)), before, ...cells);
    });
    byId("what-if-limits").replaceChildren(...limitRows);
    byId("what-if-outputs").replaceChildren(...outputRows);
    byId("what-if-remarks").replaceChildren(...remarks.map((text) => element("p", { className: "note" }, text)));
  }

  studiedOf(output) {
    if (!this.asStudied.has(output)) {
      const { reason, quantile } = distributionOf(new Weights(this.study, new Map()), this.view, output, TABLE_LEVELS);
      const text = reason ? "–" : TABLE_LEVELS.map((level) => estimateText(quantile(level))[0]).join(" / ");
      this.asStudied.set(output, { text, curve: reason ? [] : PLOT_LEVELS.map(quantile) });
    }
    return this.asStudied.get(output);
  }

  // Take up the limit or output whose tolerances are to be found, and suggest a goal for it.
  showTarget() {
    const { view, study } = this;
    const target = [...view.limits, ...view.outputs][byId("what-if-target").selectedIndex];
    byId("what-if-tolerances").hidden = !target || !study.controls.some((one) => one.isContinuous);
    if (byId("what-if-tolerances").hidden) return;
    const isLimit = view.limits.includes(target);
    target.tolerances ??= new Tolerances(study, (weights) => (isLimit ? chanceOf : widthOf)(weights, view, target));
    this.target = { isLimit, ...target };
    const { value, high } = target.tolerances.studied;
    const goal = isLimit ? 1 / (FIRST_CHANCE_GOAL * (value || high)) : FIRST_WIDTH_GOAL * value;
    byId("what-if-goal").value = goal ? Number(goal.toPrecision(isLimit ? 1 : 2)) : "";
    byId("what-if-goal-before").textContent = isLimit ? "at most 1 in" : "no wider than";
    byId("what-if-goal-units").textContent = isLimit ? "" : target.units;
    this.showTolerances();
  }

  showTolerances() {
    const { isLimit, tolerances, units } = this.target;
    const given = byId("what-if-goal").valueAsNumber;
    const goal = isLimit ? 1 / given : given;
    const text = (result) => (isLimit ? chanceText(result) : estimateText(result).map((part) => withUnits(part, units)));
    const resultCell = (result) => (result.reason ? noNumber(result.reason) : cell(text(result)));
    const isMet = tolerances.studied.high <= goal;
    const found = tolerances.leading.map((control) => ({
      control,
      ...(given > 0 && !isMet ? tolerances.spreadsFor(control, goal) : {}),
    }));
    const rows = found.map(({ control, likely, sure, tightest }) => {
      const spread = sure ?? likely ?? tightest;
      const row = element("tr", {}, element("th", {}, control.name, element("small", {}, toleranceText(control, {}))));
      row.append(resultCell(tolerances.at(control, RANKING_SPREAD)));
      if (!spread) return row;
      const percentage = `${Math.round(100 * spread)}%`;
      const verdict = sure ? percentage : likely ? `probably ${percentage}` : `${percentage} falls short`;
      const button = element("button", { type: "button", onclick: () => this.tryOut(control, spread) }, "Try");
      row.append(
        cell([verdict, toleranceText(control, { spread })]),
        resultCell(tolerances.at(control, spread)),
        element("td", {}, button),
      );
      return row;
    });
    byId("what-if-ranking").replaceChildren(...rows);
    byId("what-if-advice").replaceChildren(...this.advice(found, given > 0, isMet, text));
  }

  // Return the parts of a sentence that says which tolerance to tighten.
  advice(found, hasGoal, isMet, text) {
    const { tolerances } = this.target;
    const inFull = (result) => text(result).filter(Boolean).reduce((main, detail) => `${main} (${detail})`);
    if (tolerances.studied.reason) return [`No number: ${tolerances.studied.reason}.`];
    const start = `As studied, it is ${inFull(tolerances.studied)}. `;
    if (!hasGoal) return [start, "Give a goal above zero."];
    if (isMet) return [start, "That meets the goal."];
    const widest = (key) => found.filter((one) => one[key]).sort((a, b) => b[key] - a[key])[0];
    const best = widest("sure") ?? widest("likely");
    if (!best) return [start, "No one tolerance is shown to meet the goal alone. Below, try several together, or a shift."];
    const spread = best.sure ?? best.likely;
    const change = ` to ${Math.round(100 * spread)}% of its spread (${toleranceText(best.control, { spread })})`;
    const doubt = best.sure ? "" : " The interval does not show that this is enough.";
    return [start, "Tighten ", nameOf(best.control), `${change}, and it is ${inFull(tolerances.at(best.control, spread))}.${doubt}`];
  }
}

new Page();
