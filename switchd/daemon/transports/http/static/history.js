// Throughput and drops. Time is counted in slots, so the chart also works while stepping.

import { byId, element, fill, say, sum } from "./dom.js";
import { Plot, linearScale } from "./plot.js";
import { countsBytes, countsTime, rateUnit } from "./units.js";

const POINTS = 240;
const SMOOTHING = 1 / 40; // A point is a mean over at least this share of the chart.
// Colours belong to flows, so these lines differ by their pattern.
const SERIES = {
  offered: { colour: "--quiet", pattern: "dashed", dashes: [6, 4] },
  sent: { colour: "--text", pattern: "solid", dashes: [] },
  lost: { colour: "--alarm", pattern: "solid", dashes: [] },
  link: { colour: "--quiet", pattern: "dotted", dashes: [1, 4] },
};
let histories = [[], []]; // The readings of each direction.

export const forgetHistory = () => (histories = [[], []]);

function readingOf(port) {
  const amount = (tally) => tally.bytes ?? tally.packets;
  const dropped = sum(Object.entries(port.dropped).map(([reason, tally]) => (reason === "superseded" ? 0 : amount(tally))));
  const [offered, sent] = [port.received, port.transmitted].map(amount);
  return { slot: port.slot, offered, sent, lost: dropped + amount(port.lost), link: port.offered_bytes ?? 0 };
}

export function remember(port, way) {
  const [reading, readings] = [readingOf(port), histories[way]];
  if (reading.slot === readings.at(-1)?.slot) return;
  const width = SMOOTHING * (reading.slot - readings[0]?.slot);
  const from = readings.findLast(({ slot }) => reading.slot - slot >= width);
  const perSlot = (name) => (reading[name] - from[name]) / (reading.slot - from.slot);
  if (from) reading.rates = Object.fromEntries(Object.keys(SERIES).map((n) => [n, perSlot(n)]));
  histories[way] = [...readings.slice(-POINTS), reading];
}

function lineKey(name) {
  const line = element("b", "");
  line.style.borderTop = `2px ${SERIES[name].pattern} var(${SERIES[name].colour})`;
  return element("span", "key", line, name);
}

export function showHistory(port, way) {
  const [bytes, timed] = [countsBytes(port), countsTime(port)];
  const points = histories[way].filter((point) => point.rates);
  const names = Object.keys(SERIES).filter((name) => bytes || name !== "link");
  const toUnit = (bytes ? 8 : 1) * (timed ? port.rate : 1);
  const highest = Math.max(bytes ? port.bandwidth : 1, ...points.flatMap((p) => names.map((n) => p.rates[n] * toUnit)));
  const [unit, size] = bytes ? rateUnit(highest) : [timed ? "packets a second" : "packets a slot", 1];
  const ago = (point) => (port.slot - point.slot) / (timed ? port.rate : 1);
  const scale = linearScale(0, Math.max(timed ? 1 : 10, ...points.map(ago)), timed ? 0 : 1, false);
  const backwards = { ticks: scale.ticks, place: (value) => 1 - scale.place(value) };
  const plot = new Plot(byId("history"), backwards, linearScale(0, highest / size), timed ? "seconds ago" : "slots ago", unit);
  for (const name of names) {
    const line = points.map((point) => plot.at(ago(point), (point.rates[name] * toUnit) / size));
    plot.line(line, SERIES[name].colour, 2, SERIES[name].dashes);
  }
  fill(byId("series"), names.map(lineKey));
  const meaning = bytes ? "A packet counts as sent when its last byte has left." : timed ? "" : "The link carries one packet a slot at most.";
  say("about-history", `The last minute or so for which this page was open. ${meaning}`);
}
