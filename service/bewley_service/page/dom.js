// Building the page. Strings always become text, never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function note(kind, label, message) {
  return element("p", { className: `note ${kind}` }, element("b", {}, label), " ", message);
}
