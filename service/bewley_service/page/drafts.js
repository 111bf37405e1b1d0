// Edits that outlast a reload and a change of example, and specs in links.

const PREFIX = "bewley-draft:";
const IN_LINK = "#spec=";

// For when storage is blocked or full.
const held = new Map();

export function draftOf(name) {
  try {
    return held.has(name) ? held.get(name) : localStorage.getItem(PREFIX + name);
  } catch {
    return null;
  }
}

/** With null, the draft is dropped. */
export function keepDraft(name, text) {
  held.set(name, text);
  try {
    if (text === null) localStorage.removeItem(PREFIX + name);
    else localStorage.setItem(PREFIX + name, text);
  } catch {
    // It lasts until the page is left.
  }
}

/** The spec is in the fragment, which a browser sends to no server. */
export function linkTo(text) {
  const bytes = Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte));
  const code = btoa(bytes.join("")).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return location.href.split("#")[0] + IN_LINK + code;
}

/** Null where the address has none. */
export function linkedSpec() {
  if (!location.hash.startsWith(IN_LINK)) return null;
  try {
    const bytes = atob(location.hash.slice(IN_LINK.length).replaceAll("-", "+").replaceAll("_", "/"));
    return new TextDecoder().decode(Uint8Array.from(bytes, (each) => each.charCodeAt(0)));
  } catch {
    return "The link was damaged on its way, and holds no spec.";
  }
}
