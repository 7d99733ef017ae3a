// Throughput and drops. Time is counted in slots, so the chart also works while stepping.

import { byId, legendKey } from "./dom.js";
import { Plot, linearScale } from "./plot.js";

const POINTS = 240;
const SMOOTHING = 1 / 40; // A point is a mean over at least this share of the chart.
const SERIES = {
  offered: "--quiet",
  sent: "--c2",
  expired: "--c1",
  overflow: "--c5",
  late: "--c3",
  withdrawn: "--c4",
};
let readings = [];

export function showHistory(port) {
  const reading = { slot: port.slot, offered: port.received.packets, sent: port.transmitted.packets };
  for (const [reason, tally] of Object.entries(port.dropped)) reading[reason] = tally.packets;
  const last = readings.at(-1);
  if (last && (reading.slot < last.slot || reading.offered < last.offered)) readings = [];
  if (reading.slot !== readings.at(-1)?.slot) {
    const width = SMOOTHING * (reading.slot - readings[0]?.slot);
    const from = readings.findLast(({ slot }) => reading.slot - slot >= width);
    const perSlot = (name) => (reading[name] - from[name]) / (reading.slot - from.slot);
    if (from) reading.rates = Object.fromEntries(Object.keys(SERIES).map((n) => [n, perSlot(n)]));
    readings = [...readings.slice(-POINTS), reading];
  }

  const points = readings.filter((point) => point.rates);
  const names = Object.keys(SERIES).filter((n, i) => i < 3 || points.some((p) => p.rates[n] > 0));
  const highest = Math.max(1, ...points.flatMap((point) => Object.values(point.rates)));
  const ago = (point) => port.slot - point.slot;
  const span = Math.max(10, ...points.map(ago));
  const scale = linearScale(0, span, 1, false);
  const backwards = { ticks: scale.ticks, place: (value) => 1 - scale.place(value) };
  const plot = new Plot(byId("history"), backwards, linearScale(0, highest), "slots ago", "packets a slot");
  for (const name of names) {
    const line = points.map((point) => plot.at(ago(point), point.rates[name]));
    plot.line(line, SERIES[name], 2);
    plot.dots(line.slice(-1), SERIES[name], 3);
  }
  byId("series").replaceChildren(...names.map((name) => legendKey(name, SERIES[name])));
}
