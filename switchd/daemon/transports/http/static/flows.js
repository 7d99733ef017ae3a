// How much of each flow got through.

import { colourOf } from "./colours.js";
import { bar, byId, legendKey, percent, row, say, whole } from "./dom.js";
import { countsBytes, rate, time } from "./units.js";

const MOST_ROWS = 12;

export function showFlows(port) {
  const bytes = countsBytes(port);
  const seconds = port.slot / port.rate || Infinity;
  const amount = (tally) => (bytes ? rate((8 * tally.bytes) / seconds) : whole(tally.packets));
  const flows = Object.entries(port.flows).sort(([, a], [, b]) => b.received.weight - a.received.weight);
  const shown = flows.slice(0, MOST_ROWS).sort(([a], [b]) => a.localeCompare(b));
  const rows = shown.map(([name, { delivered, received, transmitted, wait_ms: wait }]) => {
    const colour = colourOf(name);
    const share = delivered === null ? "–" : percent(delivered, 1);
    const cells = [legendKey(name, colour), bar(delivered ?? 0, colour), share, amount(received), amount(transmitted)];
    return row(bytes ? [...cells, wait === null ? "–" : time(wait)] : cells);
  });
  byId("delivery").replaceChildren(...rows);
  byId("wait-heading").hidden = !bytes;
  const more = flows.length > MOST_ROWS ? ` These are the ${MOST_ROWS} heaviest of ${flows.length}.` : "";
  const meaning = "The share of each flow's packets that got through, since the run began.";
  say("about-flows", flows.length ? meaning + more : "No packet has come yet.");
}
