// A factor's chart, whose points can be dragged. It turns pixels into values, and prices nothing.

import { h, s } from "./dom.js";

const MARGIN = { left: 48, right: 14, top: 16 };
const BARS = 0.2; // the share of the height that the exposure may fill
const NUDGE = 0.01; // the share of the height by which an arrow key moves a point
const GRAB = 3; // pixels; a shorter drag is a click

/**
 * @typedef {object} Handlers
 * @property {(stretch: number[] | null) => void} select
 * @property {(at: number, value: number, stretch: number[] | null) => any} drag
 */

export class Plot {
  /** @param {any} chart @param {number[] | null} stretch @param {Handlers} on */
  constructor(chart, stretch, on) {
    this.chart = chart;
    this.stretch = stretch;
    this.on = on;
    /** @type {{at: number, share: number} | null} The point that is being moved. */
    this.moving = null;
    this.anchor = stretch?.[0] ?? 0;
    this.cursor = stretch?.[1] ?? -1;
    this.size = { width: 0, height: 0 };
    this.svg = s("svg", { "aria-hidden": "true" });
    this.overlay = s("g");
    this.element = h("div", {
      class: "plot", id: "plot", tabindex: 0, role: "application",
      "aria-label": `${chart.title}. Left and right choose a point, with Shift a stretch. Up and down move it, and Enter sets it.`,
      onkeydown: (event) => this.key(event),
      onpointerdown: (event) => this.press(event),
    }, this.svg);
    new ResizeObserver(() => this.draw()).observe(this.element);
  }

  get foot() { return this.size.height - (this.chart.x.angle ? 74 : 24); }

  /** @param {number} value */
  across(value) {
    const { low, high } = this.chart.x;
    return MARGIN.left + ((value - low) / (high - low)) * (this.size.width - MARGIN.left - MARGIN.right);
  }

  /** @param {number} value */
  share(value) {
    const { low, high, log } = this.chart.y;
    return log ? Math.log(Math.max(value, low) / low) / Math.log(high / low) : (value - low) / (high - low);
  }

  /** @param {number} share */
  valueAt(share) {
    const { low, high, log } = this.chart.y;
    return Number((log ? low * (high / low) ** share : low + share * (high - low)).toPrecision(3));
  }

  /** @param {number} share */
  height(share) { return this.foot - Math.min(Math.max(share, 0), 1) * (this.foot - MARGIN.top); }

  /** @param {number} value */
  up(value) { return this.height(this.share(value)); }

  /** @param {number} at */
  x(at) { return this.across(this.chart.at[at]); }

  draw() {
    const { width, height } = this.element.getBoundingClientRect(), { x, y, at, exposure } = this.chart;
    if (!width) return;
    this.size = { width, height };
    const gaps = at.slice(1).map((_, i) => this.x(i + 1) - this.x(i));
    this.step = Math.min(...gaps, 90);
    const slant = (place) => x.angle && `rotate(-35 ${place} ${this.foot + 14})`;
    this.svg.replaceChildren(
      ...y.ticks.flatMap((tick, i) => [
        s("line", { class: tick === 1 && y.log ? "unity" : "gridline", x1: MARGIN.left, x2: width - MARGIN.right, y1: this.up(tick), y2: this.up(tick) }),
        s("text", { x: MARGIN.left - 7, y: this.up(tick) + 4, "text-anchor": "end" }, y.names[i]),
      ]),
      ...x.ticks.map((tick, i) =>
        s("text", { x: this.across(tick), y: this.foot + 16, "text-anchor": x.angle ? "end" : "middle", transform: slant(this.across(tick)) || null }, x.names[i])),
      ...exposure.map((share, i) => {
        const tall = share * BARS * this.foot, wide = Math.max(0.8 * (this.step ?? 1), 1);
        return s("rect", { class: "bar", x: this.x(i) - wide / 2, width: wide, y: this.foot - tall, height: tall });
      }),
      ...this.chart.series.filter((each) => each.kind !== "selected").map((each) => this.series(each)),
      this.overlay);
    this.drawSelected();
  }

  /** @param {(number | null)[]} heights */
  path(heights) {
    const points = heights.flatMap((y, i) => (y === null ? [] : [`${this.x(i)} ${y}`]));
    return points.length ? `M${points.join("L")}` : "";
  }

  /** @param {any} series */
  series(series) {
    const place = (values) => values.map((value) => (value === null ? null : this.up(value)));
    const [heights, lower, upper] = [series.values, series.lower ?? [], series.upper ?? []].map(place);
    const bounded = lower.map((_, i) => i).filter((i) => lower[i] !== null && upper[i] !== null);
    const { ordered } = this.chart, shift = ordered ? 0 : Math.min((this.step ?? 0) / 6, 9) * series.offset;
    const outline = [...bounded.map((i) => `${this.x(i)},${lower[i]}`), ...[...bounded].reverse().map((i) => `${this.x(i)},${upper[i]}`)];
    const offScale = (i) => series.values[i] < this.chart.y.low || series.values[i] > this.chart.y.high;
    return s("g", { class: series.kind, style: { color: series.colour ?? "" }, transform: `translate(${shift})` },
      ordered && series.line
        ? [s("polygon", { class: "ribbon", points: outline.join(" ") }), s("path", { class: "line", d: this.path(heights) })]
        : [
          s("path", { class: "whisker", d: bounded.map((i) => `M${this.x(i)} ${lower[i]}V${upper[i]}`).join("") }),
          heights.map((y, i) => y !== null && s("circle", { class: offScale(i) ? "beyond" : "dot", cx: this.x(i), cy: y, r: ordered ? 3 : 3.5 })),
        ]);
  }

  get selected() { return this.chart.series.find((each) => each.kind === "selected")?.values ?? []; }

  /** The line as it will be once the moving point is let go: straight to the ends of its stretch. */
  preview() {
    const heights = this.selected.map((value) => (value === null ? null : this.up(value)));
    if (!this.moving) return heights;
    const { at, share } = this.moving, [first, last] = this.stretch ?? [at, at], y = this.height(share);
    return heights.map((old, i) => {
      if (i === at) return y;
      if (!this.chart.is_curve) return (first < last ? i >= first && i <= last : this.chart.bands[i] === this.chart.bands[at]) ? y : old;
      if (i <= first || i >= last) return old;
      const end = i < at ? first : last;
      return heights[end] + ((y - heights[end]) * (this.x(i) - this.x(end))) / (this.x(at) - this.x(end));
    });
  }

  drawSelected() {
    const heights = this.preview(), [first, last] = this.stretch ?? [-1, -1], half = (this.step ?? 0) / 2;
    const radius = Math.min(Math.max(half * 0.6, 2.5), 5.5), { moving } = this;
    this.overlay.replaceChildren(s("g", { class: "selected" },
      this.stretch && s("rect", { class: "stretch", x: this.x(first) - half, width: this.x(last) - this.x(first) + 2 * half, y: MARGIN.top, height: this.foot - MARGIN.top }),
      this.chart.ordered && s("path", { class: "line", d: this.path(heights) }),
      heights.map((y, i) => y !== null && s("circle", {
        class: this.chart.editable ? `handle ${i === this.cursor ? "chosen" : ""}` : "dot", "data-at": i, cx: this.x(i), cy: y, r: radius,
      }, s("title", {}, `${this.chart.labels[i]}: ${this.selected[i].toPrecision(3)}`))),
      moving && s("text", { class: "readout", x: this.x(moving.at) + 10, y: Math.max(this.height(moving.share) - 8, 12) }, this.valueAt(moving.share))));
  }

  /** @param {number} from @param {number} to */
  choose(from, to) {
    [this.anchor, this.cursor] = [from, to];
    this.stretch = to < 0 ? null : [Math.min(from, to), Math.max(from, to)];
    this.on.select(this.stretch);
    this.drawSelected();
  }

  async release() {
    const { moving } = this;
    if (moving) await this.on.drag(moving.at, this.valueAt(moving.share), this.stretch);
    this.moving = null;
    this.drawSelected();
  }

  /** @param {PointerEvent} start */
  press(start) {
    if (start.button) return;
    const box = this.element.getBoundingClientRect();
    const nearest = (event) => {
      const distances = this.chart.at.map((_, i) => Math.abs(this.x(i) - (event.clientX - box.left)));
      return distances.indexOf(Math.min(...distances));
    };
    const at = nearest(start), [first, last] = this.stretch ?? [0, -1];
    const grabbed = !start.shiftKey && /** @type {Element} */ (start.target).classList.contains("handle");
    if (!grabbed || at < first || at > last) this.choose(start.shiftKey && this.stretch ? this.anchor : at, at);
    const ending = new AbortController(), { signal } = ending;
    this.element.setPointerCapture(start.pointerId);
    this.element.classList.add("dragging");
    this.element.addEventListener("pointermove", (event) => {
      if (!grabbed) return this.choose(this.anchor, nearest(event));
      if (!this.moving && Math.abs(event.clientY - start.clientY) < GRAB) return;
      this.moving = { at, share: this.share(this.selected[at]) + (start.clientY - event.clientY) / (this.foot - MARGIN.top) };
      this.drawSelected();
    }, { signal });
    this.element.addEventListener("lostpointercapture", () => {
      ending.abort();
      this.element.classList.remove("dragging");
      this.release();
    }, { signal });
  }

  /** @param {KeyboardEvent} event */
  key(event) {
    const sideways = { ArrowLeft: -1, ArrowRight: 1 }[event.key], upwards = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (sideways) {
      const to = Math.min(Math.max(this.cursor + sideways, 0), this.chart.at.length - 1);
      this.moving = null;
      this.choose(event.shiftKey && this.stretch ? this.anchor : to, to);
    } else if (upwards && this.chart.editable && this.selected[this.cursor]) {
      const share = this.moving?.share ?? this.share(this.selected[this.cursor]);
      this.moving = { at: this.cursor, share: share + upwards * NUDGE * (event.shiftKey ? 10 : 1) };
      this.drawSelected();
    } else if (event.key === "Enter") this.release();
    else if (event.key === "Escape") {
      this.moving = null;
      this.choose(0, -1);
    } else return;
    event.preventDefault();
  }
}
