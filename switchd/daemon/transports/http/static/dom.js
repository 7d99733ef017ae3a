// Elements and numbers. Text only ever goes in as text: nothing here parses markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

// Unchanged text is left alone, so that a screen reader does not say it again.
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export function legendKey(name, colour) {
  const dot = element("i", "");
  dot.style.background = `var(${colour})`;
  return element("span", "key", dot, name);
}

export const row = (cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)));

export function bar(share, colour) {
  const fill = element("i", "");
  Object.assign(fill.style, { width: `${100 * share}%`, background: `var(${colour})` });
  return element("span", "bar", fill);
}

const plain = new Intl.NumberFormat("en", { maximumSignificantDigits: 6 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
const isExtreme = (value) => value >= 1e15 || (value > 0 && value < 1e-3);

export const whole = (value) => value.toLocaleString("en");
export const number = (value) => (isExtreme(value) ? value.toExponential(1) : plain.format(value));
export const short = (value) => (isExtreme(value) ? value.toExponential(0) : compact.format(value));

export function percent(share, digits = 0) {
  if (share > 0 && share < 0.01) return `${(100 * share).toPrecision(2)}%`;
  return `${(100 * share).toFixed(digits)}%`;
}
