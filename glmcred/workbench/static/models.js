// Choosing a model's response and terms, and judging it against others.

import { blocks, figures, notes, table } from "./blocks.js";
import { button, card, form, h, input, page, pick, select } from "./dom.js";
import { columns, fileAddress, look, move, session, subject, task, view } from "./session.js";

const NONE = ["", "none"];

export async function modelsView() {
  const models = session.state.subjects.filter((each) => each.model);
  const named = (name) => models.find((each) => each.name === name);
  const chosen = session.looking.adding ? null : (named(subject()?.name) ?? named(session.looking.model) ?? models[0]);
  const side = h("div", { class: "side", "data-place": "models" },
    h("h2", {}, "Models"),
    models.map((each) => pick(each.name, each === chosen, () => open(each.name), each.model.score?.short)),
    pick("+ New model", !chosen, () => look({ adding: true })));
  return [side, chosen ? modelPage(chosen, models.length) : await newModel()];
}

/** @param {string} name */
const open = (name) => look({ subject: name, model: name, adding: false, peril: "", within: "", term: "" });

/** @param {any} given @returns {Record<string, [string, HTMLElement]>} */
const settings = (given) => ({
  response: ["Response", select("response", columns("number", "boolean"), given.response)],
  family: ["Family", select("family", session.state.families, given.family)],
  exposure: ["Exposure", select("exposure", [NONE, ...columns("number")], given.exposure)],
  cluster: ["Cluster", select("cluster", [NONE, ...columns("number", "text")], given.cluster)],
});

const SETTINGS = "For a severity, the exposure is the number of claims. The cluster is the client or policy whose rows share a lasting risk.";

async function newModel() {
  const guess = await view("new_model");
  const fields = { name: ["Name", input("name", guess.name)], ...settings(guess) };
  const add = async (values) => {
    await move("add_model", values);
    await open(values.name);
  };
  return page("new", h("h1", {}, "A new model"), card("What it predicts", SETTINGS, form("Fit one rate for all", add, /** @type {any} */ (fields))));
}

/** @param {any} tariff @param {number} count */
function modelPage(tariff, count) {
  const { name, model } = tariff, key = `model ${name}`;
  const ask = (what, options = {}) => () => task(key, what, { name, ...options });
  const formula = h("textarea", { id: "formula", class: "code", rows: 2, spellcheck: "false" }, model.formula);
  return page(key,
    h("div", { class: "row heading" }, h("h1", {}, name),
      button("Keep a copy", () => move("copy_model", { name })),
      button("Delete", () => move("delete", { name }))),
    tariff.error && h("p", { class: "error" }, tariff.error),
    tariff.ready && figures(model.figures),
    card("Terms", "",
      terms(name, model),
      h("div", { class: "row" },
        button("Suggest terms", ask("suggest"), { disabled: !tariff.ready }),
        button("Search for the terms", () => look({ searching: !session.looking.searching })),
        button("Fixed against random", ask("compare_methods"), { disabled: !model.has_levels }),
        button("Compare the models", ask("compare_models"), { disabled: count < 2 }),
        button("Stability", ask("stability"), { disabled: !tariff.ready })),
      session.looking.searching && searchForm(name, model)),
    answer(name, session.answers.get(key)),
    notes("What the fit says", tariff.warnings),
    card("What it predicts", SETTINGS,
      form("Refit", (values) => move("set_model", { name, ...values }), settings(model))),
    card("The formula", "Anything that glmcred.fit takes can be typed here.",
      form("Fit this formula", (values) => move("set_formula", { name, ...values }), { formula: ["Formula", formula, "wide"] })),
    model.scores && table(model.scores));
}

/** @param {string} name @param {any} model */
function terms(name, model) {
  const old = model.terms.includes(session.looking.term) ? session.looking.term : "";
  const chips = model.terms.map((term, at) =>
    h("li", {},
      h("button", { class: "code", id: `term-${at}`, title: "Change this term", onclick: () => look({ term: term === old ? "" : term }) }, term),
      button("×", () => move("change_term", { name, old: term, new: "" }), { id: `drop-term-${at}`, "aria-label": `Drop ${term}` })));
  const editor = old
    ? form("Change the term", (values) => move("change_term", { name, old, ...values }), { new: [`In place of ${old}`, input("new-term", old, { class: "long code" }), "wide"] })
    : form("Add the term", (values) => move("add_column", { name, ...values }), {
      column: ["Column", select("term-column", model.candidates)],
      kind: ["As", select("term-kind", session.state.term_kinds)],
      other: ["With", select("term-other", [["", "no other column"], ...model.candidates])],
    });
  return [chips.length ? h("ul", { class: "chips" }, chips) : h("p", { class: "hint" }, "The model has one rate for all. Add a term, or let the search find them."), editor];
}

/** @param {string} name @param {any} model */
function searchForm(name, model) {
  const ticks = model.candidates.map((column, at) =>
    [column, [column, input(`candidate-${at}`, "", { type: "checkbox", checked: model.ticked.includes(column) }), "tick"]]);
  const run = async (values) => {
    await move("search", { name, candidates: Object.keys(values).filter((column) => values[column]) });
    await look({ searching: false });
  };
  return [h("p", { class: "hint" }, "Tick the columns that are known when a price is quoted."), form("Run the search", run, Object.fromEntries(ticks))];
}

/** @param {string} name @param {any} given */
function answer(name, given) {
  if (!given) return null;
  const take = (row) => button("Add", () => move("change_term", { name, old: "", new: given.terms[row] }), { id: `take-${row}` });
  return h("section", { class: "card", id: "answer" },
    h("h2", {}, given.title),
    blocks(given.blocks),
    given.table && table(given.table, { cell: (row, at) => (at === given.table.columns.length - 1 ? take(row) : null) }),
    given.file && h("a", { href: fileAddress(given.file), target: "_blank" }, "Open the whole report"));
}
