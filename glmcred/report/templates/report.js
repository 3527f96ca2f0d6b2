// Search, sorting and paging for long tables. Values reach the page through textContent alone.
"use strict";

// A sign-off is a record, so it prints tables of up to about forty pages.
const PRINTED_WHOLE = document.querySelector(".formal") ? 2000 : 150;
const collator = new Intl.Collator("en", { numeric: true });
const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const counted = (count) => count.toLocaleString("en-GB");

function formatter({ decimals }) {
  const digits = { minimumFractionDigits: decimals ?? 0, maximumFractionDigits: decimals ?? 0 };
  const number = new Intl.NumberFormat("en-GB", digits);
  return (value) => (typeof value === "number" ? number.format(value).replace("-", "−") : value ?? "");
}

// Blanks come last, whichever way a column is sorted.
function comparer({ decimals, values }, sign) {
  const size = (value) => typeof value === "number"
    ? value
    : Number(value.replace("−", "-").replace("∞", "1e308").replace(/^<.*/, "0"));
  const compare = decimals === null ? collator.compare : (a, b) => size(a) - size(b);
  const blank = (row) => values[row] === null || values[row] === "";
  return (a, b) => (blank(a) || blank(b) ? blank(a) - blank(b) : sign * compare(values[a], values[b])) || a - b;
}

function enliven(box) {
  const columns = JSON.parse(box.querySelector("script").textContent);
  const formats = columns.map(formatter);
  const [body, search, status, previous, next] = ["tbody", "input", "[role=status]", ".previous", ".next"]
    .map((selector) => box.querySelector(selector));
  const headings = [...box.querySelectorAll("th")];
  const pageRows = body.rows.length;
  const order = columns[0].values.map((_, row) => row);
  let found = order;
  let start = 0;
  let names = null;

  function draw(first = start, count = pageRows) {
    const rows = found.slice(first, first + count);
    body.replaceChildren();
    for (const row of rows) {
      const line = body.insertRow();
      columns.forEach((column, at) => {
        let cell = line.insertCell();
        if (column.decimals === null) {
          cell.className = "text";
          cell = cell.appendChild(document.createElement("span"));
        }
        cell.textContent = formats[at](column.values[row]);
      });
    }
    const matching = search.value.trim() ? ` matching “${search.value.trim()}”` : "";
    status.textContent = rows.length
      ? `Rows ${counted(first + 1)} to ${counted(first + rows.length)} of ${counted(found.length)}${matching}`
      : `No rows${matching}`;
    previous.disabled = first === 0;
    next.disabled = first + count >= found.length;
  }

  function filter() {
    const words = plain(search.value).split(/\s+/).filter(Boolean);
    const texts = columns.filter((column) => column.decimals === null);
    names ??= columns[0].values.map((_, row) =>
      plain((texts.length ? texts : columns).map((column) => column.values[row]).join("\n")));
    found = order.filter((row) => words.every((word) => names[row].includes(word)));
    start = 0;
    draw();
  }

  headings.forEach((heading, at) => {
    // Chromium leaves a real button blank where a heading repeats on a printed page.
    const button = document.createElement("span");
    button.setAttribute("role", "button");
    button.tabIndex = 0;
    button.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      button.click();
    });
    button.textContent = heading.textContent;
    heading.replaceChildren(button);
    button.addEventListener("click", () => {
      const rising = heading.getAttribute("aria-sort") !== "ascending";
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
      order.sort(comparer(columns[at], rising ? 1 : -1));
      filter();
    });
  });
  search.addEventListener("input", filter);
  previous.addEventListener("click", () => draw((start -= pageRows)));
  next.addEventListener("click", () => draw((start += pageRows)));
  addEventListener("beforeprint", () => found.length <= PRINTED_WHOLE && draw(0, found.length));
  addEventListener("afterprint", () => draw());
  search.hidden = previous.hidden = next.hidden = false;
  draw();
}

document.querySelectorAll(".paged").forEach(enliven);
