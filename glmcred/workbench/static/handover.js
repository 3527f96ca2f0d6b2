// The sign-off, the exports, and the spec that holds the work.

import { notes } from "./blocks.js";
import { button, card, form, h, input, page, select } from "./dom.js";
import { fileAddress, move, session, subject, task, view } from "./session.js";

export async function handOverView() {
  const place = { subject: subject().name }, shown = await view("handover", place);
  const written = (key) => {
    const answer = session.answers.get(`${key} ${place.subject}`);
    const links = answer?.files.map((name) => h("li", {}, h("a", { href: fileAddress(name), target: "_blank" }, name)));
    return answer && h("div", { role: "status" }, h("p", { class: "hint" }, `Written in ${answer.folder}:`), h("ul", {}, links), notes("Take care", answer.notes));
  };
  const words = shown.words.map(({ key, label, value }) => [key, [label, h("textarea", { id: `words-${key}`, rows: 2 }, value), "wide"]]);
  const signOff = async (values) => {
    await move("set_words", { ...place, words: values });
    await task(`sign-off ${place.subject}`, "sign_off", place);
  };
  const formats = shown.formats.map(([name, text]) => [name, [text, input(`format-${name}`, "", { type: "checkbox", checked: shown.chosen.includes(name) }), "tick"]]);
  const exported = async (values) => {
    const { dialect, ...ticked } = values;
    await move("set_export", { ...place, dialect, formats: Object.keys(ticked).filter((name) => ticked[name]) });
    await task(`export ${place.subject}`, "export", place);
  };
  return page("handover", h("h1", {}, `Sign off and hand over ${place.subject}`),
    card("The sign-off", "One document records the whole review. What you leave empty shows as empty.",
      form("Write the sign-off", signOff, Object.fromEntries(words)), written("sign-off")),
    card("For the rating engine", shown.export_hint,
      shown.tolerance !== null && form("Turn into tables", (values) => move("tabulate", { ...place, ...values }), { tolerance: ["Largest error", input("tolerance", shown.tolerance, { class: "short" })] }),
      form("Write the exports", exported, { ...Object.fromEntries(formats), dialect: ["SQL dialect", select("dialect", shown.dialects, shown.dialect)] }),
      written("export")),
    card("The work, as a spec", shown.spec_hint, h("pre", { tabindex: 0 }, shown.spec),
      shown.can_restart && h("div", { class: "row" }, button("Start again from the original", () => move("restart")))));
}
