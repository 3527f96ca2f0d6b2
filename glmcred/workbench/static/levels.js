// Factors with thousands of levels: their credibility in a table, and places on a map.

import { table } from "./blocks.js";
import { button, empty, form, h, input, page, pick } from "./dom.js";
import { look, move, session, subject, view } from "./session.js";

export async function levelsView() {
  const tariff = subject(), { looking } = session, all = [...tariff.multi_level, ...tariff.maps];
  if (!all.length) {
    return empty("No factor here has credibility", "Under Models, add a column with many levels, such as the car model or the postcode.");
  }
  const term = all.includes(looking.levels) ? looking.levels : all[0];
  const group = (title, names) => names.length > 0 && [
    h("h2", {}, title),
    names.map((name) => pick(name, name === term, () => look({ levels: name, search: "", start: 0, sort: "" }))),
  ];
  const side = h("div", { class: "side", "data-place": "levels" }, group("Credibility", tariff.multi_level), group("Maps", tariff.maps));
  const place = { subject: tariff.name, term };
  const zones = form(tariff.maps.includes(term) ? "Cut into zones" : "Cut into groups",
    (values) => move("cut_groups", { ...place, ...values }), { groups: ["How many", input("groups", 8, { class: "short" })] });
  const content = tariff.maps.includes(term) ? await map(place) : await levels(place);
  return [side, page(`levels ${term}`, h("div", { class: "row heading" }, h("h1", {}, term), zones), content)];
}

/** @param {any} place */
async function levels(place) {
  const { search = "", sort = "", rising = false, start = 0 } = session.looking;
  const shown = await view("levels", { ...place, search, sort, rising, start });
  const box = input("search", search, { type: "search", placeholder: "Search the levels", "aria-label": "Search the levels" });
  let typing = 0;
  box.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => look({ search: box.value, start: 0 }), 250);
  });
  const heading = (column) =>
    h("th", { scope: "col", class: column.text && "text", "aria-sort": column.label === shown.sort && (rising ? "ascending" : "descending") },
      h("button", { id: `sort-${column.label}`, onclick: () => look({ sort: column.label, rising: column.label === shown.sort ? !rising : column.text, start: 0 }) }, column.label));
  const cell = (row, at) => shown.table.columns[at].label === "relativity"
    ? input(`level-${row}`, shown.table.rows[row][at], { class: "short", "aria-label": `Relativity of ${shown.levels[row]}` },
      (value) => move("set_level", { ...place, level: shown.levels[row], value }))
    : null;
  return [
    h("div", { class: "row" }, box, h("span", { class: "hint", role: "status", style: { flex: 1 } }, shown.count),
      button("Previous", () => look({ start: shown.previous }), { disabled: shown.previous === null }),
      button("Next", () => look({ start: shown.next }), { disabled: shown.next === null })),
    table(shown.table, { heading, cell }),
  ];
}

/** @param {any} place */
async function map(place) {
  const { x, y, colours, labels, key, aspect, hint } = await view("map", place);
  const canvas = h("canvas", { role: "img", "aria-label": `Map of ${place.term}` }), readout = h("p", { class: "hint" }, hint);
  let spot = (at) => [x[at], y[at]];
  new ResizeObserver(() => {
    const { width, height } = canvas.getBoundingClientRect(), pen = canvas.getContext("2d");
    if (!width || !pen) return;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const tall = 0.94 * Math.min(height, width / aspect), wide = tall * aspect;
    const radius = Math.min(Math.max(0.42 * Math.sqrt((tall * wide) / x.length), 1.3), 9);
    spot = (at) => [(width - wide) / 2 + x[at] * wide, (height + tall) / 2 - y[at] * tall];
    colours.forEach((colour, at) => {
      const [left, top] = spot(at);
      pen.fillStyle = colour;
      pen.beginPath();
      pen.arc(left, top, radius, 0, 2 * Math.PI);
      pen.fill();
    });
  }).observe(canvas);
  canvas.addEventListener("pointermove", (event) => {
    const distances = x.map((_, at) => Math.hypot(spot(at)[0] - event.offsetX, spot(at)[1] - event.offsetY));
    const nearest = distances.reduce((best, distance, at) => (distance < distances[best] ? at : best), 0);
    readout.textContent = distances[nearest] < 15 ? labels[nearest] : hint;
  });
  return [canvas, h("div", { class: "key" }, key.map(([colour, name]) => h("span", { style: { borderColor: colour } }, name))), readout];
}
