// One quote, and why it costs what it does.

import { blocks } from "./blocks.js";
import { form, h, input, page, select } from "./dom.js";
import { look, session, subject, view } from "./session.js";

export async function quoteView() {
  const shown = await view("quote", { subject: subject().name, values: session.looking.quote ?? {} });
  const fields = shown.fields.map(({ name, value, choices }, at) =>
    [name, [name, choices ? select(`quote-${at}`, choices, value) : input(`quote-${at}`, value)]]);
  const asking = form("Price it", (quote) => look({ quote }), Object.fromEntries(fields),
    shown.error && h("p", { class: "error", role: "alert" }, shown.error));
  return page("quote", h("h1", {}, "One quote"), h("p", { class: "hint" }, "It starts as the typical policy."), asking, blocks(shown.blocks));
}
