// A spec as source text: JSON for the editor, and calls for curl and Python.

const WIDTH = 50;
// curl would send even these through http_proxy, with the key.
const THIS_MACHINE = /^((.+\.)?localhost\.?|127(\.\d+){3}|0\.0\.0\.0|\[::1?\])$/;
const PYTHON = new Map([[true, "True"], [false, "False"], [null, "None"]]);

/** A group stays on one line where it fits, and a list of numbers always does. */
export function layOut(value, literal = JSON.stringify, indent = "", taken = 0) {
  if (value === null || typeof value !== "object") return literal(value);
  const isList = Array.isArray(value);
  const [open, close] = isList ? "[]" : "{}";
  const inner = `${indent}  `;
  const parts = Object.entries(value).map(([name, each]) => {
    const key = isList ? "" : `${JSON.stringify(name)}: `;
    return key + layOut(each, literal, inner, inner.length + key.length);
  });
  const line = open + parts.join(", ") + close;
  const isFlat = isList && value.every((each) => typeof each !== "object");
  if (isFlat || (indent && taken + line.length < WIDTH && !line.includes("\n"))) return line;
  return `${open}\n${parts.map((part) => inner + part).join(",\n")}\n${indent}${close}`;
}

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

// The calls name the key's variable rather than the key, since they get pasted into files and messages.
export function curlCall(text, address, needsKey) {
  return [
    `curl -s ${quoted(`${address}/v1/solve?wait=600`)}`,
    ...(THIS_MACHINE.test(new URL(address).hostname) ? ["--noproxy '*'"] : []),
    ...(needsKey ? ['-H "Authorization: Bearer $BEWLEY_API_KEY"'] : []),
    "-H 'Content-Type: application/json'",
    `--data-raw ${quoted(text.trim())}`,
  ].join(" \\\n  ");
}

export function pythonCall(text, address, needsKey) {
  let spec;
  try {
    spec = layOut(JSON.parse(text), (value) => PYTHON.get(value) ?? JSON.stringify(value));
  } catch {
    return "# The spec is not valid JSON.";
  }
  return [
    ...(needsKey ? ["import os", ""] : []),
    "from bewley_client import Client",
    "",
    `spec = ${spec}`,
    `with Client(${JSON.stringify(address)}${needsKey ? ', api_key=os.environ["BEWLEY_API_KEY"]' : ""}) as client:`,
    "    result = client.solve(spec, progress=True)",
    "print(result)",
  ].join("\n");
}
