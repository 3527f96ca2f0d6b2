// Talking to Python, which owns the work. The page keeps only what it is looking at.

const token = new URLSearchParams(location.search).get("token") ?? "";
const tab = sessionStorage.getItem("tab") ?? crypto.randomUUID();
sessionStorage.setItem("tab", tab);

export const session = {
  /** @type {any} The work, as Python last described it. */
  state: null,
  /** @type {Record<string, any>} What is being looked at, which a reload keeps. */
  looking: JSON.parse(sessionStorage.getItem("looking") ?? "{}"),
  /** @type {Map<string, any>} What tasks gave, such as a comparison, until the work changes. */
  answers: new Map(),
  /** @type {() => Promise<void>} */
  redraw: async () => {},
  /** @type {(jobs: any[]) => void} */
  showJobs: () => {},
};

/** @param {string} route @param {any} body */
async function call(route, body) {
  let response;
  try {
    const headers = { "X-Token": token, "X-Tab": tab, "Content-Type": "application/json" };
    response = await fetch(`api/${route}`, { method: "POST", headers, body: JSON.stringify(body) });
  } catch {
    throw new Error("The workbench has stopped. The work is saved: start it again, and open its new address.");
  }
  const answer = await response.json();
  if (response.status === 409) await refresh();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/** @param {string} name @param {Record<string, any>} [options] */
export const view = (name, options = {}) => call(`view/${name}`, options);

/** Start a move or a task, and wait for it while its progress shows.
 * @param {string} route @param {Record<string, any>} options */
async function finished(route, options) {
  let answer = await call(route, { revision: session.state.revision, ...options });
  while (answer.running) {
    session.showJobs(answer.jobs);
    answer = await call("job", { id: answer.running });
  }
  session.showJobs(answer.jobs);
  if (answer.error) throw new Error(answer.error);
  return answer.result;
}

/** Moves that were asked for in quick succession wait for the quick ones before them. */
let latest = Promise.resolve();
const PATIENCE = 1500; // milliseconds; a slower move is a fit, which edits need not wait for

/** Change the work. @param {string} name @param {Record<string, any>} [options] */
export function move(name, options = {}) {
  const done = latest.then(async () => {
    const state = await finished(`move/${name}`, options);
    if (state) await adopt(state);
  });
  latest = Promise.race([done.catch(() => {}), new Promise((go) => setTimeout(go, PATIENCE))]);
  return done;
}

/** Work something out, and keep the answer under `key`.
 * @param {string} key @param {string} name @param {Record<string, any>} options */
export async function task(key, name, options) {
  const revision = session.state.revision;
  const answer = await finished(`task/${name}`, options);
  if (!answer || revision !== session.state.revision) return;
  session.answers.set(key, answer);
  await session.redraw();
  document.getElementById("answer")?.scrollIntoView({ block: "start" });
}

/** @param {number} id */
export const cancel = (id) => call("cancel", { id });

/** @param {any} state */
async function adopt(state) {
  if (session.state && state.revision < session.state.revision) return; // A late reply.
  if (state.revision !== session.state?.revision) session.answers.clear();
  session.state = state;
  await session.redraw();
}

export const refresh = async () => adopt(await view("state"));

/** Whether another tab has changed the work. What this tab's own jobs did is simply shown. */
export async function isBehind() {
  const pulse = await view("pulse");
  session.showJobs(pulse.jobs);
  if (pulse.revision > session.state.revision && pulse.tab !== tab) return true;
  const changed = pulse.revision > session.state.revision || pulse.stamp !== session.state.stamp;
  // What the user is typing or dragging must not vanish under a late score.
  const engaged = document.querySelector(".dragging, input:focus, textarea:focus, select:focus");
  if (changed && !engaged) await refresh();
  return false;
}

/** @param {Record<string, any>} changes */
export function look(changes) {
  Object.assign(session.looking, changes);
  sessionStorage.setItem("looking", JSON.stringify(session.looking));
  return session.redraw();
}

/** The tariff that is being worked on: the chosen one, or else the last in the chain. */
export function subject() {
  const all = session.state.subjects;
  return all.find((/** @type {any} */ each) => each.name === session.looking.subject) ?? all.at(-1);
}

/** The names of the data's columns. @param {...string} kinds only those of these kinds */
export const columns = (...kinds) =>
  session.state.columns
    .filter((/** @type {any} */ column) => !kinds.length || kinds.includes(column.kind))
    .map((/** @type {any} */ column) => column.name);

/** @param {string} name */
export const fileAddress = (name) => `files/${token}/${name.split("/").map(encodeURIComponent).join("/")}`;
