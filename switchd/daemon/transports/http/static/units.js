// The user's units. A byte link is shown in bit/s and by the clock, and a slot link in slots.

import { whole } from "./dom.js";

const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const RATES = ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"];
const SIZES = ["B", "kB", "MB", "GB", "TB"];
const TIMES = [["ms", 1], ["s", 1000], ["min", 60_000], ["h", 3_600_000], ["days", 86_400_000]];
const powerOf = (value, units) => Math.min(units.length - 1, Math.max(0, Math.floor(Math.log10(value || 1) / 3)));

export const countsBytes = (port) => port.bandwidth !== null;
// A gateway's user thinks in seconds, whatever its link.
export const countsTime = (port) => countsBytes(port) || Boolean(port.uplink);
export const milliseconds = (port, slots) => (1000 * slots) / port.rate;

// The unit that suits this rate, and its size in bit/s.
export function rateUnit(bits) {
  const power = powerOf(bits, RATES);
  return [RATES[power], 1000 ** power];
}

export function rate(bits) {
  const [name, size] = rateUnit(bits);
  return `${digits.format(bits / size)} ${name}`;
}

export function size(bytes) {
  const power = powerOf(bytes, SIZES);
  return `${digits.format(bytes / 1000 ** power)} ${SIZES[power]}`;
}

// The unit that suits this many milliseconds, and its length in them.
export const timeUnit = (ms) => TIMES.findLast(([, length]) => ms >= 2 * length) ?? TIMES[0];

export function time(ms) {
  const unit = timeUnit(ms);
  const [name, length] = unit;
  if (length === 1) return `${ms < 1 ? Number(ms.toFixed(2)) : ms < 1000 ? digits.format(ms) : whole(Math.round(ms))} ms`;
  if (length === 1000) return `${digits.format(ms / length)} s`;
  const [smaller, part] = TIMES[TIMES.indexOf(unit) - 1];
  return `${whole(Math.floor(ms / length))} ${name} ${Math.floor((ms % length) / part)} ${smaller}`;
}

// How long this many slots are.
export const span = (port, slots) => (countsTime(port) ? time(milliseconds(port, slots)) : whole(slots));

// What the scheduler goes by: weight, or on a byte link weight for each kilobyte that is left.
export const worth = (packet) => (packet.remaining ? (1000 * packet.weight) / packet.remaining : packet.weight);
