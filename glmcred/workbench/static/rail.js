// Always in sight: the tariff's total, who wins and loses, and the steps that made it.

import { figures, notes } from "./blocks.js";
import { button, h, input, labelled, select } from "./dom.js";
import { look, move, session, subject, view } from "./session.js";

export async function rail() {
  const tariff = subject();
  if (!tariff) return h("p", { class: "hint" }, "The total, the winners and losers, and each of your steps will show here.");
  const names = session.state.subjects.map((each) => each.name);
  const chooser = select("subject", names, tariff.name, (name) => look({ subject: name, peril: "", within: "" }));
  const totals = tariff.ready && (await view("totals", { subject: tariff.name }));
  return [
    h("section", {}, labelled("Tariff", chooser, "wide")),
    totals && [
      h("section", { id: "totals" }, figures(totals.figures)),
      h("section", {}, h("h3", {}, totals.against), totals.moves.length ? moves(totals.moves) : h("p", { class: "hint" }, "No price has moved.")),
      notes("Take care", totals.notes),
    ],
    h("section", {}, h("h3", {}, "Steps"), steps(tariff)),
  ];
}

/** @param {any[]} bands */
const moves = (bands) =>
  h("div", { class: "moves" },
    bands.map((band) => [
      h("span", {}, band.label),
      h("span", {}, h("i", { class: band.way, style: { width: `${band.width}%` } })),
      h("span", {}, band.share),
    ]));

/** @param {any} tariff */
function steps(tariff) {
  if (!tariff.steps.length) return h("p", { class: "hint" }, "None yet. Each edit becomes a step here, with room for its reason.");
  const items = tariff.steps.map((step, index) => {
    const place = { subject: tariff.name, index }, number = index + 1;
    return h("li", {},
      h("span", {}, `${number}. ${step.text}`),
      button("×", () => move("drop_step", place), { class: "quiet", id: `drop-${index}`, "aria-label": `Remove step ${number}` }),
      input(`reason-${index}`, step.reason, { placeholder: "Reason", "aria-label": `Reason for step ${number}` },
        (reason) => move("give_reason", { ...place, reason })));
  });
  return h("ol", { class: "steps" }, items.reverse());
}
