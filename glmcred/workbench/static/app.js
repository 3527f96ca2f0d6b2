// The frame of the page: the tabs, undo, the jobs that are running, and which view is shown.

import { dataView } from "./data.js";
import { attempt, button, byId, empty, h, page, show } from "./dom.js";
import { factorsView } from "./factors.js";
import { handOverView } from "./handover.js";
import { levelsView } from "./levels.js";
import { modelsView } from "./models.js";
import { priceView } from "./price.js";
import { quoteView } from "./quote.js";
import { rail } from "./rail.js";
import { cancel, isBehind, move, refresh, session, subject } from "./session.js";

/** Each view's title, how it is made, and whether it needs a tariff.
 * @type {Record<string, [string, () => Promise<any>, boolean]>} */
const VIEWS = {
  data: ["Data", dataView, false],
  models: ["Models", modelsView, false],
  factors: ["Factors", factorsView, true],
  levels: ["Credibility and maps", levelsView, true],
  price: ["Price", priceView, true],
  quote: ["Quote", quoteView, true],
  handover: ["Sign-off", handOverView, true],
};
const PULSE = 700; // milliseconds between looks at the jobs and at other tabs

function viewName() {
  const name = location.hash.slice(1);
  return Object.hasOwn(VIEWS, name) ? name : subject() ? "factors" : "data";
}

function content() {
  const { state } = session, [, make, needsTariff] = VIEWS[viewName()], tariff = subject();
  if (state.problem) return page("problem", h("h1", {}, "The data cannot be read"), h("p", { class: "error" }, state.problem));
  if (!state.columns.length) return empty("Reading the data", "A large book takes a few seconds.");
  if (!needsTariff || tariff?.ready) return make();
  if (!tariff) return empty("There is no tariff yet", "Fit a first model, and its factors will show here.", h("a", { href: "#models" }, "Go to Models"));
  if (tariff.error) return page("failed", h("h1", {}, `${tariff.name} cannot be worked out`), h("p", { class: "error" }, tariff.error));
  if (state.opening) return empty("Fitting the models", "You can look at the data meanwhile.");
  return empty(`${tariff.name} is not fitted`, "The fit was cancelled.", button("Fit now", () => move("fit"), { class: "main" }));
}

let drawing = 0;

/** Only the latest of several redraws is shown, whichever reply comes first.
 * @param {HTMLElement} element @param {() => any} make @param {number} number */
async function fill(element, make, number) {
  element.classList.add("stale");
  let made;
  try {
    made = await make();
  } catch (error) {
    made = page("failed", h("p", { class: "error", role: "alert" }, /** @type {Error} */ (error).message));
  }
  if (number !== drawing) return;
  show(element, made);
  element.classList.remove("stale");
}

session.redraw = async () => {
  const { state } = session, number = ++drawing, current = viewName();
  byId("title").textContent = state.title;
  byId("banner").hidden = true;
  show(byId("tabs"), Object.entries(VIEWS).map(([name, [text]]) =>
    h("a", { href: `#${name}`, id: `tab-${name}`, "aria-current": name === current && "page" }, text)));
  show(byId("history"),
    h("span", { class: "hint", title: state.saved }, "Saved"),
    button("Undo", () => travel("undo"), { disabled: !state.undo, title: state.undo }),
    button("Redo", () => travel("redo"), { disabled: !state.redo, title: state.redo }));
  await Promise.all([fill(byId("view"), content, number), fill(byId("rail"), rail, number)]);
  if (number === drawing) document.body.dataset.revision = state.revision;
};

/** @param {"undo" | "redo"} way */
async function travel(way) {
  const place = document.querySelector(".page > *");
  if (session.state[way] && place) await attempt(place, () => move(way));
}

let shownJobs = "";
session.showJobs = (jobs) => {
  if (shownJobs === (shownJobs = JSON.stringify(jobs))) return;
  show(byId("jobs"), jobs.map((job) =>
    h("div", {}, h("progress"), h("span", {}, job.title, h("small", {}, job.progress)),
      button("Cancel", () => cancel(job.id), { id: `cancel-${job.id}` }))));
};

/** @param {...any} children */
function announce(...children) {
  if (!byId("banner").hidden) return;
  show(byId("banner"), children);
  byId("banner").hidden = false;
}

async function keepUp() {
  try {
    if (!session.state) await refresh();
    else if (await isBehind()) announce("The work was changed in another tab.", button("Show the latest", refresh));
  } catch (error) {
    announce(/** @type {Error} */ (error).message);
  }
  setTimeout(keepUp, PULSE);
}

addEventListener("hashchange", () => session.state && session.redraw());
addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase(), typing = document.querySelector("input:focus, textarea:focus");
  if (!(event.ctrlKey || event.metaKey) || typing || !["z", "y"].includes(key)) return;
  event.preventDefault();
  travel(key === "y" || event.shiftKey ? "redo" : "undo");
});
keepUp();
