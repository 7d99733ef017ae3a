// The user's units. A byte link is shown in bit/s and milliseconds, and a slot link in slots.

import { whole } from "./dom.js";

const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const RATES = ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"];

export const countsBytes = (port) => port.bandwidth !== null;
export const milliseconds = (port, slots) => (1000 * slots) / port.rate;

// The unit that suits this rate, and its size in bit/s.
export function rateUnit(bits) {
  const power = Math.min(RATES.length - 1, Math.max(0, Math.floor(Math.log10(bits || 1) / 3)));
  return [RATES[power], 1000 ** power];
}

export function rate(bits) {
  const [name, size] = rateUnit(bits);
  return `${digits.format(bits / size)} ${name}`;
}

export const time = (ms) => (ms < 10_000 ? `${digits.format(ms)} ms` : `${whole(Math.round(ms / 100) / 10)} s`);

// How long this many slots are.
export const span = (port, slots) => (countsBytes(port) ? time(milliseconds(port, slots)) : whole(slots));

// What the scheduler goes by: weight, or on a byte link weight for each kilobyte that is left.
export const worth = (packet) => (packet.remaining ? (1000 * packet.weight) / packet.remaining : packet.weight);
