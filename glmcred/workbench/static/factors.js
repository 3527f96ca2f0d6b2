// Any column against the tariff, and the tools that shape it.

import { table } from "./blocks.js";
import { attempt, button, h, input, labelled, page, pick, select, show } from "./dom.js";
import { gridPage } from "./grid.js";
import { Plot } from "./plot.js";
import { columns, look, move, session, subject, view } from "./session.js";

/** The chosen stretch outlives an edit, so that one tool can follow another. */
let chosen = { key: "", stretch: /** @type {number[] | null} */ (null) };

export async function factorsView() {
  const tariff = subject(), { looking } = session;
  const others = columns().filter((name) => !tariff.inputs.includes(name));
  const all = [...tariff.inputs, ...tariff.interactions, ...others];
  const column = all.includes(looking.column) ? looking.column : all[0];
  const group = (title, names) => names.length > 0 && [
    h("h2", {}, title),
    names.map((name) => pick(name, name === column, () => look({ column: name, within: "" }))),
  ];
  const side = h("div", { class: "side", "data-place": "columns" },
    group("In the tariff", tariff.inputs), group("Interactions", tariff.interactions), group("Other columns", others));
  if (tariff.interactions.includes(column)) return [side, await gridPage(tariff, column)];
  return [side, await factorPage(tariff, column)];
}

/** @param {any} tariff @param {string} column */
async function factorPage(tariff, column) {
  const { looking } = session, peril = tariff.perils.includes(looking.peril) ? looking.peril : "";
  const place = { subject: tariff.name, column, peril, within: looking.within ?? "" };
  const options = { ...place, by: looking.by ?? "", where: looking.where ?? "", rates: looking.shown === "rates" };
  const chart = await view("factor", options).catch((error) => ({ error: error.message }));
  const heading = h("div", { class: "row heading" }, h("h1", {}, column),
    tariff.perils.length > 0 && labelled("Peril", select("peril", [["", "all perils"], ...tariff.perils], peril, (name) => look({ peril: name, within: "" }))),
    chart.withins?.length > 0 && labelled("Curve of", select("within", chart.withins, chart.within, (within) => look({ within }))),
    labelled("Show", select("shown", ["relativities", "rates"], looking.shown, (shown) => look({ shown }))),
    labelled("Observed by", select("by", [["", "the whole book"], ...session.state.splitters], looking.by, (by) => look({ by }))),
    labelled("Only rows where", input("where", looking.where, { placeholder: "age < 25" }, (where) => look({ where }))),
    chart.error && h("p", { class: "error", role: "alert" }, chart.error));
  if (chart.error) return page("factor", heading);

  place.within = chart.within;
  const key = JSON.stringify([place, chart.labels]), tools = h("div", { class: "row", id: "tools" });
  if (chosen.key !== key) chosen = { key, stretch: null };
  const showTools = () => show(tools, chart.editable ? editing(tariff, place, chart) : viewing(tariff, column, chart));
  const plot = new Plot(chart, chosen.stretch, {
    select: (stretch) => { chosen.stretch = stretch; showTools(); },
    drag: (at, value, stretch) => attempt(tools, () => move("drag", { ...place, at, value, stretch })),
  });
  showTools();
  const typed = (row, at) => chart.editable && chart.table.columns[at].label === "selected" && chart.table.rows[row][at]
    ? input(`value-${row}`, chart.table.rows[row][at], { class: "short", "aria-label": `Selected relativity of ${chart.labels[row]}` },
      (value) => move("drag", { ...place, at: row, value, stretch: null }))
    : null;
  const legend = chart.series.map((each) => h("span", { class: each.kind, style: { color: each.colour ?? "" } }, each.label));
  return page(`factor ${column}`, heading, plot.element,
    h("div", { class: "legend" }, legend, h("div", { class: "hint" }, "Bars are exposure, intervals are of 95%, and hollow points lie off the scale.")),
    tools, chart.notes.map((text) => h("p", { class: "hint" }, text)), table(chart.table, { cell: typed }));
}

/** @param {any} tariff @param {any} place @param {any} chart */
function editing(tariff, place, chart) {
  const { stretch } = chosen, edit = (name, options) => move(name, { ...place, stretch, ...options });
  const several = stretch !== null && stretch[0] < stretch[1];
  const value = input("amount", "", { class: "short", placeholder: "1.25", "aria-label": "Value" });
  const set = button("Set to", () => edit("set_stretch", { value: value.value }), { disabled: !stretch });
  value.addEventListener("keydown", (event) => event.key === "Enter" && set.click());
  const shape = (text, how) => button(text, () => edit("reshape", { how }), { disabled: stretch !== null && !several });
  const words = stretch ? [...new Set(stretch)].map((at) => chart.labels[at]).join(" to ") : "";
  return [
    h("p", { class: "hint", style: { flexBasis: "100%", margin: 0 } },
      stretch ? `Chosen: ${words}. Drag a point of it, or use a tool. Esc lets go.` : "Drag a point up or down, or drag across the chart to choose a stretch. With none chosen, a tool acts on the whole factor."),
    chart.ordered && [shape("Smooth", "smooth"), shape("Straighten", "straight")],
    shape("Flatten", "flat"), shape("Rising", "increasing"), shape("Falling", "decreasing"),
    value, set, button("Multiply by", () => edit("reshape", { how: "scale", factor: value.value })),
    tariff.can_refit && button("Refit the rest", () => move("refit", { subject: tariff.name }), { title: "Fit the other terms again around the edits" }),
    chart.edges.length > 0 && edges(place, chart),
    !chart.ordered && grouping(place, chart),
  ];
}

/** @param {any} place @param {any} chart */
function edges(place, chart) {
  const edge = select("edge", chart.edges), to = input("edge-to", "", { class: "short" });
  return h("div", { class: "row", style: { flexBasis: "100%", margin: 0 } }, labelled("Band edge", edge), labelled("New place", to),
    button("Move the edge", () => move("move_edge", { ...place, edge: edge.value, to: to.value })));
}

/** @param {any} place @param {any} chart */
function grouping(place, chart) {
  const [first, last] = chosen.stretch ?? [0, -1], name = input("group-name", "", { placeholder: "Name", "aria-label": "Name of the group" });
  const ticks = chart.labels.map((_, at) => input(`group-${at}`, at, { type: "checkbox", checked: at >= first && at <= last }));
  const group = () => move("group", { ...place, name: name.value, levels: ticks.filter((tick) => tick.checked).map((tick) => Number(tick.value)) });
  return h("details", { style: { flexBasis: "100%" }, open: last > first }, h("summary", {}, "Group levels"),
    h("div", { class: "row" }, ticks.map((tick, at) => labelled(chart.labels[at], tick, "tick")), name, button("Group", group)));
}

/** @param {any} tariff @param {string} column @param {any} chart */
function viewing(tariff, column, chart) {
  const addable = tariff.model?.candidates.includes(column) && !tariff.inputs.includes(column);
  return [
    h("p", { class: "hint" }, chart.hint),
    addable && button("Add it to the model", () => move("add_column", { name: tariff.name, column, kind: "", other: "" })),
  ];
}
