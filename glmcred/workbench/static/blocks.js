// The parts of a report, as Python describes them: text, figures, tables and charts.

import { h } from "./dom.js";

/** @param {any} block
 * @param {{cell?: (row: number, column: number) => any, heading?: (column: any) => any}} [custom] */
export function table(block, custom = {}) {
  /** @param {any} column */
  const kind = (column) => column.text && "text";
  const headings = block.columns.map(
    (column) => custom.heading?.(column) ?? h("th", { scope: "col", class: kind(column) }, column.label));
  const rows = block.rows.map((cells, row) =>
    h("tr", { class: row === block.marked && "marked" },
      cells.map((text, at) => h("td", { class: kind(block.columns[at]) }, custom.cell?.(row, at) ?? text))));
  return h("div", { class: "table" },
    block.title && h("h3", {}, block.title),
    h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, rows)),
    block.note && h("p", { class: "hint" }, block.note));
}

/** @param {string} title @param {string[]} texts */
export const notes = (title, texts) =>
  texts.length > 0 &&
  h("div", { class: "notes" }, h("h3", {}, title), h("ul", {}, texts.map((text) => h("li", {}, text))));

/** @param {string[][]} items a label, a value and a remark for each */
export const figures = (items) =>
  h("dl", { class: "figures" },
    items.map(([label, value, remark]) =>
      h("div", {}, h("dt", {}, label), h("dd", {}, h("strong", {}, value), remark))));

/** Python has escaped every text in the drawing, and XML is parsed without running anything.
 * @param {string} text */
function drawing(text) {
  const parsed = new DOMParser().parseFromString(text, "image/svg+xml");
  return document.importNode(parsed.documentElement, true);
}

/** @type {Record<string, (block: any) => any>} */
const DRAW = {
  verdict: (block) => h("p", { class: "verdict" }, block.text),
  text: (block) => h("p", {}, block.text),
  notes: (block) => notes(block.title, block.notes),
  figures: (block) => figures(block.figures),
  facts: (block) =>
    h("dl", { class: "facts" },
      Object.entries(block.facts).map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)])),
  chart: (block) => h("figure", {}, drawing(block.svg), block.caption && h("figcaption", {}, block.caption)),
  pairs: (block) => h("div", { class: "pairs" }, blocks(block.blocks)),
  table: (block) => table(block),
};

/** @param {any[]} described @returns {any[]} */
export const blocks = (described) => described.map((block) => DRAW[block.kind](block));
