// Elements and numbers. Text only ever goes in as text: nothing here parses markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

// Unchanged text is left alone, so that a screen reader does not say it again.
export function say(target, text) {
  const node = typeof target === "string" ? byId(target) : target;
  if (node.textContent !== text) node.textContent = text;
}

// Unchanged children are left alone too, so that their text can be selected.
export function fill(parent, children) {
  const old = [...parent.children];
  for (const [i, child] of children.entries()) {
    if (!old[i]) parent.append(child);
    else if (!old[i].isEqualNode(child)) old[i].replaceWith(child);
  }
  for (const child of old.slice(children.length)) child.remove();
}

export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const listed = (parts, separator = ", ") => parts.filter(Boolean).join(separator);

export function legendKey(name, colour) {
  const dot = element("i", "");
  dot.style.background = `var(${colour})`;
  return element("span", "key", dot, name);
}

export const row = (cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)));

// Each part is a share and a class. A part that is not empty is always wide enough to be seen.
export function bar(...parts) {
  const pieces = parts.filter(([share]) => share > 0).map(([share, className]) => {
    const piece = element("i", className);
    piece.style.width = `${100 * Math.min(1, share)}%`;
    return piece;
  });
  return element("span", "bar", ...pieces);
}

// A list of terms and their values, without those that have no value.
export const facts = (pairs) =>
  pairs
    .filter(([, value]) => value)
    .map(([term, value, className = ""]) => element("div", "", element("dt", "", term), element("dd", className, value)));

const plain = new Intl.NumberFormat("en", { maximumSignificantDigits: 6 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
const isExtreme = (value) => value >= 1e15 || (value > 0 && value < 1e-3);

export const whole = (value) => value.toLocaleString("en");
export const number = (value) => (isExtreme(value) ? value.toExponential(1) : plain.format(value));
export const short = (value) => (isExtreme(value) ? value.toExponential(0) : compact.format(value));

export const count = (value, noun) => `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;

// Counts by reason, such as "3 expired, 1 too large".
export const byReason = (counts) =>
  listed(Object.entries(counts).map(([reason, n]) => n && `${whole(n)} ${reason.replaceAll("_", " ")}`));

// 100% means all, and 0% none: nothing is rounded to either.
export function percent(share, digits = 0) {
  if (share < 1 - 1e-12) share = Math.min(share, 1 - 0.01 / 10 ** digits);
  if (share > 0 && share < 0.01) return `${(100 * share).toPrecision(2)}%`;
  return `${(100 * share).toFixed(digits)}%`;
}
