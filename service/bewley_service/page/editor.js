// The spec's text, and the marks of its faults.

import { byId, element } from "./dom.js";
import { lineOf, locate, namesOf } from "./locate.js";

const area = byId("spec");

export const text = () => area.value;

export function setText(value) {
  area.value = value;
  area.dispatchEvent(new Event("input"));
}

export function showFaults(faults) {
  const placed = faults.map((fault) => ({ ...fault, span: locate(area.value, fault) }));
  drawMarks(placed.flatMap(({ span }) => span ?? []));
  byId("faults").replaceChildren(...placed.map(describe));
  area.setAttribute("aria-invalid", faults.length > 0);
  byId("marks").querySelector("mark")?.scrollIntoView({ block: "nearest" });
}

function drawMarks(spans) {
  const pieces = document.createDocumentFragment();
  let done = 0;
  for (const { start, end } of spans.sort((a, b) => a.start - b.start)) {
    if (start < done) continue;
    pieces.append(area.value.slice(done, start), element("mark", {}, area.value.slice(start, end)));
    done = end;
  }
  // Without the last line end, an empty last line would have no height.
  byId("marks").replaceChildren(pieces, area.value.slice(done), "\n");
}

function describe({ pointer, message, span }) {
  const field = namesOf(pointer).join(".");
  const label = field ? `Line ${lineOf(area.value, span?.start ?? 0)}, ${field}:` : "The spec:";
  const onclick = () => {
    area.focus();
    if (span) area.setSelectionRange(span.start, span.end);
  };
  return element("li", {}, element("button", { onclick }, element("b", {}, label), " ", message));
}

area.addEventListener("input", () => showFaults([]));
