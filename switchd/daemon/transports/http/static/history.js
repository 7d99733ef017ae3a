// Throughput and drops. Time is counted in slots, so the chart also works while stepping.

import { byId, element, say, whole } from "./dom.js";
import { Plot, linearScale } from "./plot.js";
import { countsBytes, rateUnit } from "./units.js";

const POINTS = 240;
const SMOOTHING = 1 / 40; // A point is a mean over at least this share of the chart.
// Colours belong to flows, so these lines differ by their pattern.
const SERIES = {
  offered: { colour: "--quiet", pattern: "dashed", dashes: [6, 4] },
  sent: { colour: "--text", pattern: "solid", dashes: [] },
  dropped: { colour: "--alarm", pattern: "solid", dashes: [] },
  link: { colour: "--quiet", pattern: "dotted", dashes: [1, 4] },
};
let readings = [];

function readingOf(port) {
  const amount = (tally) => tally.bytes ?? tally.packets;
  const dropped = Object.values(port.dropped).reduce((sum, tally) => sum + amount(tally), 0);
  const [offered, sent] = [port.received, port.transmitted].map(amount);
  return { slot: port.slot, offered, sent, dropped, link: port.offered_bytes ?? 0 };
}

function remember(reading) {
  const last = readings.at(-1);
  if (last && (reading.slot < last.slot || reading.offered < last.offered)) readings = [];
  if (reading.slot === readings.at(-1)?.slot) return;
  const width = SMOOTHING * (reading.slot - readings[0]?.slot);
  const from = readings.findLast(({ slot }) => reading.slot - slot >= width);
  const perSlot = (name) => (reading[name] - from[name]) / (reading.slot - from.slot);
  if (from) reading.rates = Object.fromEntries(Object.keys(SERIES).map((n) => [n, perSlot(n)]));
  readings = [...readings.slice(-POINTS), reading];
}

function lineKey(name) {
  const line = element("b", "");
  line.style.borderTop = `2px ${SERIES[name].pattern} var(${SERIES[name].colour})`;
  return element("span", "key", line, name);
}

export function showHistory(port) {
  remember(readingOf(port));
  const bytes = countsBytes(port);
  const points = readings.filter((point) => point.rates);
  const names = Object.keys(SERIES).filter((name) => bytes || name !== "link");
  const toUnit = bytes ? 8 * port.rate : 1;
  const highest = Math.max(bytes ? port.bandwidth : 1, ...points.flatMap((p) => names.map((n) => p.rates[n] * toUnit)));
  const [unit, size] = bytes ? rateUnit(highest) : ["packets a slot", 1];
  const ago = (point) => (port.slot - point.slot) / (bytes ? port.rate : 1);
  const scale = linearScale(0, Math.max(bytes ? 1 : 10, ...points.map(ago)), bytes ? 0 : 1, false);
  const backwards = { ticks: scale.ticks, place: (value) => 1 - scale.place(value) };
  const plot = new Plot(byId("history"), backwards, linearScale(0, highest / size), bytes ? "seconds ago" : "slots ago", unit);
  for (const name of names) {
    const line = points.map((point) => plot.at(ago(point), (point.rates[name] * toUnit) / size));
    plot.line(line, SERIES[name].colour, 2, SERIES[name].dashes);
  }
  byId("series").replaceChildren(...names.map(lineKey));

  const losses = [...Object.entries(port.dropped), ["lost on the wire", port.lost]].filter(([, tally]) => tally.packets);
  const listed = losses.map(([reason, tally]) => `${whole(tally.packets)} ${reason}`).join(", ");
  say("reasons", listed && `Packets so far: ${listed}`);
  const meaning = bytes ? "A packet counts as sent when its last byte has left." : "The link carries one packet a slot at most.";
  say("about-history", `Since this page was opened. ${meaning}`);
}
