// Users' text only ever becomes text nodes. Nothing on this page assigns HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** A sentence from the server, with its `quoted` words as code. */
export function prose(sentence) {
  const pieces = sentence.split(/`([^`]+)`/);
  return pieces.map((piece, index) => (index % 2 ? element("code", {}, piece) : piece));
}

/** A fault as the contents of a notice: the field, then the cause and the cure. */
export function explanation({ field, message }) {
  return [...(field ? [element("strong", {}, field), ": "] : []), ...prose(message)];
}

export function showFault(notice, fault) {
  notice.hidden = !fault;
  notice.replaceChildren(...(fault ? explanation(fault) : []));
}

export function setBadge(badge, word) {
  // Setting the same text again would make a screen reader repeat it.
  if (badge.textContent !== word) badge.textContent = word;
  badge.className = `badge ${word}`;
  return badge;
}
