// Where each field, such as `sub_posteriors[0].formula`, stands in a job's text.
// This only points. The server alone decides what the text means.

const QUOTED = String.raw`"(?:[^"\\\n]|\\.)*"|'[^'\n]*'`;
const tokens = (key, scalar, dash) =>
  new RegExp(
    String.raw`\s+|#.*|(?<mark>[[\]{},]${dash})|(?<key>${QUOTED}|${key})[ \t]*:|${QUOTED}|${scalar}|.`,
    "y",
  );
const IN_BLOCK = tokens(String.raw`[^\s"'][^\n:]*?(?=[ \t]*:\s)`, ".+", String.raw`|-(?=\s)`);
const IN_BRACKETS = tokens(String.raw`[^\s"'][^\n:,[\]{}]*?(?=[ \t]*:\s)`, String.raw`[^\n,\]}]+`, "");

/** A map from each field in YAML or JSON to the offsets at which its key starts and ends. */
export function fields(text) {
  const found = new Map();
  const open = [];
  for (let start = 0; start < text.length; ) {
    const bracketed = open.at(-1)?.bracketed;
    const pattern = bracketed ? IN_BRACKETS : IN_BLOCK;
    pattern.lastIndex = start;
    const match = pattern.exec(`${text}\n`);
    const { mark, key } = match.groups;
    const name = key?.replace(/^["']|["']$/g, "");
    const indent = start - lineStart(text, start);
    if (mark === "{" || mark === "[") open.push({ bracketed: true, step: mark === "[" ? 0 : null });
    else if (bracketed) advanceInBrackets(open, mark, name);
    else advanceInBlock(open, mark, name, indent);

    const field = path(open);
    const blank = /^[\s#,[]/.test(match[0]);
    if (!blank && !found.has(field)) found.set(field, { start, end: start + match[0].length });
    start += match[0].length;
  }
  return found;
}

function advanceInBrackets(open, mark, name) {
  const inner = open.at(-1);
  if (mark === ",") inner.step = Number.isInteger(inner.step) ? inner.step + 1 : null;
  else if (mark) open.pop();
  else if (name !== undefined && inner.step === null) inner.step = name;
}

function advanceInBlock(open, mark, name, indent) {
  if (name !== undefined) {
    while (open.at(-1)?.indent >= indent) open.pop();
    open.push({ indent, step: name });
  } else if (mark === "-") {
    while (open.at(-1)?.indent > indent) open.pop();
    const inner = open.at(-1);
    if (inner?.indent === indent && Number.isInteger(inner.step)) inner.step += 1;
    else open.push({ indent, step: 0 });
  }
}

function path(open) {
  const steps = open.map(({ step }) => step).filter((step) => step !== null);
  const parts = steps.map((step) => (Number.isInteger(step) ? `[${step}]` : `.${step}`));
  return parts.join("").slice(1);
}

export const lineStart = (text, offset) => text.slice(0, offset).lastIndexOf("\n") + 1;
export const lineEnd = (text, offset) => `${text}\n`.indexOf("\n", offset);

/** The offset of a fault: its field, the nearest field around a missing one, or the line it names. */
export function locate(text, { field, message }) {
  const known = fields(text);
  for (let name = field; name; name = name.slice(0, Math.max(0, name.search(/[.[][^.[]*$/)))) {
    if (known.has(name)) return known.get(name).start;
  }
  const line = !field && /\bline (\d+)/.exec(message);
  if (!line) return null;
  const before = text.split("\n").slice(0, line[1] - 1);
  return Math.min(before.join("").length + before.length, text.length);
}
