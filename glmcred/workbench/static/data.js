// The data, and what looks wrong in it.

import { blocks } from "./blocks.js";
import { h, page } from "./dom.js";
import { subject, view } from "./session.js";

export async function dataView() {
  const next = !subject() && h("a", { href: "#models" }, "Next: fit a first model");
  return page("data", h("div", { class: "row heading" }, h("h1", {}, "The data"), next), blocks(await view("data")));
}
