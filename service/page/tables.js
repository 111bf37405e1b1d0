// Draws the figures that figures.js chooses.

import { element } from "./dom.js";

export function number(value, digits = 6) {
  if (value === null) return "undefined";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return `${size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : rounded}`.replace(/^-/, "−");
}

const valueOf = ({ value }) => (value === undefined ? "" : number(value));

// A value that the spec gives has an error of 0, which is not worth a line.
const errorOf = ({ error }) => element("span", { className: "error" }, error ? ` ± ${number(Math.abs(error), 2)}` : "");

/** Lets a long name wrap between its words. */
const breakable = (name) => name.split(/(?<=[_.])/).flatMap((word) => [word, element("wbr")]);

export function tile([name, cell]) {
  const figure = element("dd", {}, element("b", {}, valueOf(cell)), errorOf(cell));
  return element("div", {}, element("dt", {}, ...breakable(name)), figure);
}

export function table({ title, columns, rows }) {
  const head = element("tr", {}, ...["", ...columns].map((name) => element("th", { scope: "col" }, name)));
  const body = rows.map(([name, ...cells]) =>
    element(
      "tr",
      {},
      element("th", { scope: "row" }, ...breakable(name)),
      ...cells.map((cell) => element("td", {}, valueOf(cell), errorOf(cell))),
    ),
  );
  const hasPairs = rows.some(([, ...cells]) => cells.some(({ value, error }) => error && value !== undefined));
  const properties = { className: hasPairs ? (columns.length > 2 ? "stacked" : "paired") : "", ariaLabel: title };
  const whole = element("table", properties, element("thead", {}, head), element("tbody", {}, ...body));
  const scroll = element("div", { className: "scroll" }, whole);
  return element("div", { className: columns.length > 1 ? "wide" : "" }, element("h3", {}, title), scroll);
}
