// From the models to the premium that is charged.

import { blocks } from "./blocks.js";
import { button, card, form, h, input, page, select } from "./dom.js";
import { look, move, session, subject, view } from "./session.js";

export async function priceView() {
  const tariff = subject(), shown = await view("price", { subject: tariff.name }), place = { subject: tariff.name };
  /** The fields that Python describes, each as its key, label, value and any choices. */
  const fields = (lead, described) => Object.fromEntries(described.map(({ key, label, value, choices, long }) => {
    const id = `${lead}-${key}`;
    if (typeof value === "boolean") return [key, [label, input(id, "", { type: "checkbox", checked: value }), "tick"]];
    return [key, [label, choices ? select(id, choices, value) : input(id, value, long ? { style: { width: "19rem" } } : {})]];
  }));
  const step = (name, action) => form(action, (values) => move(name, { ...place, ...values }), fields(name, shown[name]));
  const needsCost = !tariff.is_money && h("p", { class: "hint" }, `${tariff.name} is not a cost for each policy. Combine it first, or choose another tariff on the right.`);
  return page("price", h("h1", {}, "From the models to a premium"),
    card("1. Combine", "A frequency times a severity is a peril's cost, and the perils add up to the risk premium.", combining(tariff)),
    card("2. Premium rules", "These apply to each quote, in this order. Write a share as 0.15 or 15%.", needsCost || step("set_rules", "Apply the rules")),
    card("3. The level", shown.level_hint,
      shown.indicate && form("Find the indication", (values) => move("indicate", values), fields("indicate", shown.indicate)),
      shown.indication && blocks(shown.indication),
      needsCost || step("set_rate_level", "Set the level")),
    card("4. Today's prices", "Winners and losers are measured against these, on the rows that you choose.", needsCost || step("set_current", "Compare with these")),
    card("5. The cap on renewals", "The column holds each policy's annual premium today.", needsCost || step("set_cap", "Apply the cap")));
}

/** @param {any} tariff */
function combining(tariff) {
  const names = session.state.subjects.map((each) => each.name);
  const of = (measure) => session.state.subjects.findLast((each) => each.measure === measure)?.name;
  const made = async (name, options) => {
    await move("combine", { name, ...options });
    await look({ subject: name, peril: "" });
  };
  const costs = session.state.subjects.filter((each) => each.is_money).map((each) => each.name);
  const ticks = costs.map((name, at) => [`+${name}`, [name, input(`peril-${at}`, "", { type: "checkbox" }), "tick"]]);
  return [
    form("Multiply", (values) => made(values.name, { how: "models", parts: [values.frequency, values.severity] }), {
      frequency: ["Frequency", select("frequency", names, of("frequency"))],
      severity: ["Severity", select("severity", names, of("severity"))],
      name: ["Name of the result", input("product-name", "", { placeholder: "risk" })],
    }, tariff.is_product && button(`Delete ${tariff.name}`, () => move("delete", { name: tariff.name }))),
    costs.length > 1 && form("Add the perils", (values) => made(values.name, { how: "perils", parts: costs.filter((name) => values[`+${name}`]) }),
      { ...Object.fromEntries(ticks), name: ["Name of the sum", input("sum-name", "", { placeholder: "all_perils" })] }),
  ];
}
