// An economy's formulas, set as mathematics. One that cannot be read is shown as it was typed.

import { byId, element } from "./dom.js";

// In Unicode's order, where "_" holds the place of the final sigma.
const NAMES = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho _ sigma tau upsilon phi chi psi omega";
const GREEK = new Map(NAMES.split(" ").map((name, index) => [name, String.fromCharCode(0x3b1 + index)]));
const TOKEN = /(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[\p{L}_][\p{L}\p{N}_.]*|\*\*|[<>=!]=|\S/gu;
const SIGNS = new Map(Object.entries({ "-": "−", "*": "·", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠" }));
const LEVELS = [["="], ["<", ">", "<=", ">=", "==", "!="], ["+", "-"], ["*", "/"]];

function math(tag, ...children) {
  const made = document.createElementNS("http://www.w3.org/1998/Math/MathML", tag);
  made.append(...children);
  return made;
}

const sign = (text) => math("mo", SIGNS.get(text) ?? text);
const fenced = (...inner) => Object.assign(math("mrow", sign("("), ...inner, sign(")")), { inner });
// Fractions and exponents need no brackets around their parts.
const bare = (node) => (node.inner ? math("mrow", ...node.inner) : node);

function symbol(name) {
  const [, letter, index] = name.match(/^([^_.]+)_([^.]+)$/) ?? [];
  if (!letter || (letter.length > 1 && !GREEK.has(letter))) return math("mi", GREEK.get(name) ?? name);
  return index === "star" ? math("msup", symbol(letter), sign("∗")) : math("msub", symbol(letter), math("mtext", index));
}

function typeset(text) {
  const tokens = text.match(TOKEN);
  const take = (...wanted) => wanted.includes(tokens[0]) && tokens.shift();

  function joined(level = 0) {
    if (level === LEVELS.length) return signed();
    let left = joined(level + 1);
    for (let operator; (operator = take(...LEVELS[level])); ) {
      const right = joined(level + 1);
      left = operator === "/" ? math("mfrac", bare(left), bare(right)) : math("mrow", left, sign(operator), right);
    }
    return left;
  }

  function signed() {
    const operator = take("-", "+");
    if (operator) return math("mrow", sign(operator), signed());
    const base = atom();
    return take("^", "**") ? math("msup", base, bare(signed())) : base;
  }

  function enclosed() {
    const parts = [joined()];
    while (take(",")) parts.push(sign(","), joined());
    if (!take(")")) throw new SyntaxError();
    return parts;
  }

  function atom() {
    if (take("(")) return fenced(...enclosed());
    const token = tokens.shift();
    if (/^[\d.]/.test(token)) return math("mn", token);
    if (!/^[\p{L}_]/u.test(token ?? "")) throw new SyntaxError();
    if (!take("(")) return symbol(token);
    const parts = enclosed();
    if (token === "d") return math("mfrac", math("mrow", math("mtext", "d"), ...parts), math("mtext", "dt"));
    return math("mrow", math("mi", token), fenced(...parts));
  }

  const whole = math("math", joined());
  if (tokens.length) throw new SyntaxError();
  whole.setAttribute("displaystyle", "true");
  return whole;
}

function row(label, text) {
  let shown = text;
  try {
    shown = typeset(text);
  } catch {
    // The server will say what is wrong with it.
  }
  return [element("dt", {}, label), element("dd", {}, shown)];
}

export function showEquations(text) {
  let spec;
  try {
    spec = JSON.parse(text) ?? {};
  } catch {
    return; // while it is being typed
  }
  const entries = (group) => (typeof spec[group] === "object" ? Object.entries(spec[group] ?? {}) : []);
  const rows = [
    ...entries("equations").flatMap(([name, equation]) => row(name, `${equation}`)),
    ...entries("definitions").flatMap(([name, formula], index) => row(index ? "" : "where", `${name} = ${formula}`)),
    ...entries("checks").flatMap(([name, equation]) => row(`check: ${name}`, `${equation}`)),
  ];
  byId("equations").replaceChildren(...rows);
  byId("equations-card").hidden = !rows.length;
}
