import { el, svg, quiet } from "./dom.js";
import { age } from "./format.js";

export const longestMs = 300_000;
const shortestMs = 30_000;
// A line breaks where nothing was measured for this long.
const gapMs = 6000;

// chart draws the samples, each with its time in `at`, up to now. A line is
// {field, label, style}, and a sample without that field leaves a gap in it.
export function chart(samples, now, lines, format) {
  const spanMs = Math.min(Math.max(Math.ceil((now - (samples[0]?.at ?? now)) / shortestMs), 1) * shortestMs, longestMs);
  const top = roundUp(Math.max(1, ...samples.flatMap((s) => lines.map((line) => s[line.field] ?? 0))));
  const place = (s, field) => `${(100 - (100 * (now - s.at)) / spanMs).toFixed(2)} ${(100 - (100 * s[field]) / top).toFixed(2)}`;

  const path = ({ field, style }) => {
    const steps = samples.map((s, i) => {
      if (s[field] === undefined) return "";
      const joined = samples[i - 1]?.[field] !== undefined && s.at - samples[i - 1].at < gapMs;
      return joined ? `L${place(s, field)}` : `M${place(s, field)}h0`; // h0 shows a lone sample as a dot
    });
    return svg("path", { class: `line ${style}`, d: steps.join("") });
  };
  const figure = ({ field, label, style }) => {
    const value = samples.at(-1)?.[field];
    const key = svg("svg", { class: "key", viewBox: "0 0 18 4", "aria-hidden": "true" }, svg("path", { class: `line ${style}`, d: "M1 2H17" }));
    return el("p", {}, el("strong", { id: field }, value === undefined ? "–" : format(value)), quiet(key, label));
  };

  return [
    el("div", { class: "figures" }, lines.map(figure)),
    el("div", { class: "plot", role: "img", "aria-label": `The last ${age(spanMs / 1000)}, on a scale from 0 to ${format(top)}` },
      el("div", { class: "scale" }, quiet(format(top)), quiet("0")),
      svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
        svg("path", { class: "rule", d: "M0 0H100M0 50H100M0 100H100" }), lines.map(path).reverse()),
      el("div", { class: "times" }, quiet(`${age(spanMs / 1000)} ago`), quiet("now"))),
  ];
}

function roundUp(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return [1, 2, 3, 5, 10].find((step) => step * power >= n) * power;
}
