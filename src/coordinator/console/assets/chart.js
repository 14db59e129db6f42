// Line charts of the history.

import { html, svg } from "./dom.js";
import { KEPT_MS, samples } from "./history.js";
import { card } from "./parts.js";

const [WIDTH, HEIGHT] = [380, 150];
const [LEFT, RIGHT, TOP, BOTTOM] = [52, WIDTH - 6, 8, HEIGHT - 20];
const MINUTE_MS = 60_000;

/**
 * @typedef {object} Series
 * @property {string} name
 * @property {"blue" | "green" | "amber" | "red"} colour
 * @property {(sample: import("./history.js").Sample) => number | null} value Null is a gap.
 */

/** @param {number} highest */
function roundUp(highest) {
  const unit = 10 ** Math.floor(Math.log10(highest));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= highest) ?? 10);
}

/**
 * @param {string} title
 * @param {(value: number) => string} label
 * @param {Series[]} series
 */
export function chart(title, label, series) {
  const times = samples.map((sample) => sample.stats.now_ms);
  const now = times.at(-1) ?? 0;
  const minutes = Math.max(1, Math.ceil(Math.min(KEPT_MS, now - (times[0] ?? now)) / MINUTE_MS));
  const lines = series.map((line) => ({ ...line, values: samples.map(line.value) }));
  const top = roundUp(Math.max(2, ...lines.flatMap((line) => line.values.map((value) => value ?? 0))));
  /** @param {number} place */
  const x = (place) => RIGHT - ((now - (times[place] ?? now)) / (minutes * MINUTE_MS)) * (RIGHT - LEFT);
  /** @param {number} value */
  const y = (value) => BOTTOM - (value / top) * (BOTTOM - TOP);

  const grid = [0, top / 2, top].map((value) => [
    svg("line", { x1: LEFT, x2: RIGHT, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, label(value)),
  ]);
  const paths = lines.map(({ colour, values }) => {
    const steps = values.map((value, place) => {
      if (value === null) return "";
      const point = `${x(place).toFixed(1)} ${y(value).toFixed(1)}`;
      const joined = typeof values[place - 1] === "number" && samples[place]?.since;
      return joined ? `L${point}` : `M${point}h0`;
    });
    return svg("path", { class: colour, d: steps.join("") });
  });
  const legend = lines.map(({ name, colour, values }) => {
    const last = values.at(-1) ?? null;
    return html(
      "li",
      { class: colour },
      html("span", {}, `${name} `, html("b", {}, last === null ? "–" : label(last))),
    );
  });
  return card(
    title,
    svg(
      "svg",
      { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${title}, over ${minutes} min` },
      grid,
      svg("text", { x: LEFT, y: HEIGHT - 4 }, `${minutes} min ago`),
      svg("text", { x: RIGHT, y: HEIGHT - 4, "text-anchor": "end" }, "now"),
      paths.reverse(),
    ),
    html("ul", { class: "legend" }, legend),
  );
}
