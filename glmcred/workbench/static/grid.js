// An interaction as a table of colours, in which a cell or a block can be set.

import { button, h, input, page, show } from "./dom.js";
import { move, view } from "./session.js";

/** @param {any} tariff @param {string} term */
export async function gridPage(tariff, term) {
  const place = { subject: tariff.name, term }, grid = await view("grid", place);
  /** @type {number[][]} Two opposite corners. */
  let corners = [];
  const body = h("tbody"), value = input("amount", "", { class: "short", placeholder: "1.25", "aria-label": "Value" });
  const span = (side) => corners.map((corner) => corner[side]).sort((a, b) => a - b);
  const holds = (side, at) => corners.length > 0 && span(side)[0] <= at && at <= span(side)[1];
  const draw = () => show(body, grid.cells.map((cells, row) =>
    h("tr", {}, h("th", { scope: "row" }, grid.rows[row]), cells.map((cell, column) =>
      h("td", {}, h("button", {
        id: `cell-${row}-${column}`, disabled: !cell.text,
        "aria-label": `${grid.rows[row]} with ${grid.columns[column]}: ${cell.text}`,
        "aria-pressed": String(holds(0, row) && holds(1, column)),
        style: { background: cell.colour, color: cell.ink },
        onclick: (event) => {
          corners = [event.shiftKey && corners.length ? corners[0] : [row, column], [row, column]];
          draw();
        },
      }, cell.text || "–"))))));
  draw();
  const edit = (scale) => () => move("edit_block", { ...place, rows: span(0), columns: span(1), value: value.value, scale });
  return page(`grid ${term}`, h("h1", {}, term), h("p", { class: "hint" }, grid.hint),
    h("div", { class: "row" }, value, button("Set to", edit(false)), button("Multiply by", edit(true))),
    h("div", { class: "table grid" }, h("table", {},
      h("thead", {}, h("tr", {}, h("th", {}, grid.corner), grid.columns.map((name) => h("th", { scope: "col" }, name)))), body)));
}
