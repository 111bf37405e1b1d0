// Finds the place in a spec's text that an error is about.

const TOKEN = /"(?:[^"\\\n]|\\.)*"|[{}[\]:,]|[^\s{}[\]:,"]+/g;

/** The span `{start, end}` of a fault, or null if it is about the spec as a whole. */
export function locate(text, { pointer, message }) {
  if (pointer) return follow(text, pointer);
  const place = /at line (\d+), column (\d+)/.exec(message);
  return place && around(text, Number(place[1]), Number(place[2]));
}

/** The names along a JSON pointer. */
export function namesOf(pointer) {
  return pointer.split("/").slice(1).map((part) => part.replaceAll("~1", "/").replaceAll("~0", "~"));
}

export const lineOf = (text, offset) => text.slice(0, offset).split("\n").length;

function around(text, line, column) {
  const lines = text.split("\n");
  const before = lines.slice(0, line - 1).reduce((sum, each) => sum + each.length + 1, 0);
  let start = before + [...(lines[line - 1] ?? "")].slice(0, column - 1).join("").length;
  // A mark on a line end would not show.
  while (start > 0 && !/\S/.test(text[start] ?? "")) start--;
  return { start, end: start + /^(?:"[^"\n]*"|[\w.]+|.?)/u.exec(text.slice(start))[0].length };
}

/** For a field that is missing, this gives the nearest parent. */
function follow(text, pointer) {
  const tokens = [...text.matchAll(TOKEN)];
  if (!tokens.length) return null;
  let found = { first: 0, value: 0 };
  for (const name of namesOf(pointer)) {
    const all = members(tokens, found.value);
    const next =
      all.findLast((each) => each.name === name) ??
      all.findLast((each) => each.name.toLowerCase() === name.toLowerCase());
    if (!next) break;
    found = next;
  }
  const last = tokens[found.value];
  return { start: tokens[found.first].index, end: last.index + last[0].length };
}

/** The children of the object or list that opens at a token, each with the tokens of its key and value. */
function members(tokens, opening) {
  const kind = tokens[opening][0];
  const found = [];
  let depth = kind === "{" || kind === "[" ? 1 : 0;
  for (let at = opening + 1; depth && at < tokens.length; at++) {
    const [token] = tokens[at];
    const begins = depth === 1 && (at === opening + 1 || tokens[at - 1][0] === ",");
    if (begins && kind === "[" && token !== "]") found.push({ name: `${found.length}`, first: at, value: at });
    if (begins && kind === "{" && tokens[at + 2] && token[0] === '"') {
      found.push({ name: JSON.parse(token), first: at, value: at + 2 });
    }
    if (token === "{" || token === "[") depth++;
    if (token === "}" || token === "]") depth--;
  }
  return found;
}
