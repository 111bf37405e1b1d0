// Draws the figures that figures.js chooses.

import { element } from "./dom.js";

export function number(value, digits = 6) {
  if (value === null) return "undefined";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return `${size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : rounded}`.replace(/^-/, "−");
}

/** The value, rounded to the place of its error's first digit. */
function valueOf({ value, error }) {
  if (value === undefined) return "";
  if (value === null || !error || Math.abs(error) < 1e-6 * Math.abs(value)) return number(value);
  const place = Number(error.toExponential(0).split("e")[1]);
  const rounded = Math.round(value / 10 ** place) * 10 ** place + 0; // adding 0 turns -0 into 0
  return place < -7 || place > 6 ? number(rounded) : rounded.toFixed(Math.max(-place, 0)).replace(/^-/, "−");
}

// A value that the spec gives has an error of 0, or of rounding, which is not worth a line.
const errorOf = ({ error }) => element("span", { className: "error" }, Math.abs(error) > 1e-14 ? ` ± ${number(Math.abs(error), 1)}` : "");

/** Lets a long name wrap between its words. */
const breakable = (name) => name.split(/(?<=[_.])(?!\d)/).flatMap((word) => [word, element("wbr")]);

export function tile([name, cell]) {
  const figure = element("dd", {}, element("b", {}, valueOf(cell)), errorOf(cell));
  return element("div", {}, element("dt", {}, ...breakable(name)), figure);
}

/** With the figures of the `others` that are in the same table, row and column. */
export function table({ title, columns, rows, corner = "" }, others = []) {
  const other = others.find((each) => each.title === title);
  const former = (name, index) => {
    const cell = other?.rows.find(([each]) => each === name)?.slice(1)[other.columns.indexOf(columns[index])];
    return cell?.value === undefined ? "" : element("span", { className: "former" }, `was ${valueOf(cell)}`);
  };
  const head = element("tr", {}, ...[corner, ...columns].map((name) => element("th", { scope: "col" }, ...breakable(name))));
  const body = rows.map(([name, ...cells]) =>
    element(
      "tr",
      {},
      element("th", { scope: "row" }, ...breakable(name)),
      ...cells.map((cell, index) => element("td", {}, valueOf(cell), errorOf(cell), former(name, index))),
    ),
  );
  const hasPairs = rows.some(([, ...cells]) => cells.some(({ value, error }) => error && value !== undefined));
  const properties = { className: hasPairs ? (columns.length > 2 ? "stacked" : "paired") : "", ariaLabel: title };
  const whole = element("table", properties, element("thead", {}, head), element("tbody", {}, ...body));
  const scroll = element("div", { className: "scroll" }, whole);
  return element("div", { className: columns.length > 1 ? "wide" : "" }, element("h3", {}, title), scroll);
}
