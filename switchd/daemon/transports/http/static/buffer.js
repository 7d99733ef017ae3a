// The buffer plot, and the table of what may be sent next.

import { OTHERS, colourOf, flowColours } from "./colours.js";
import { byId, legendKey, number, percent, row, say, whole } from "./dom.js";
import { Plot, linearScale, logScale } from "./plot.js";
import { countsBytes, milliseconds, span, worth } from "./units.js";

const TABLE_ROWS = 6;
const MOST_LABELS = 9;

// An axis grows at once and shrinks slowly, so that it does not jump with every frame.
function steadyAxis(smallestStep) {
  let top = 0;
  return (values) => {
    const high = values.length ? Math.max(...values) : top || 10;
    const sorted = values.filter((value) => value > 0).sort((a, b) => a - b);
    top = high < top / 40 ? high : Math.max(high, 0.995 * top);
    const isSkewed = high > 50 * sorted[Math.floor(sorted.length / 4)];
    return isSkewed ? logScale(sorted[0], top) : linearScale(0, 1.03 * top, smallestStep);
  };
}
const [across, up] = [steadyAxis(1), steadyAxis(0)];

const subscript = (n) => [...String(n)].map((digit) => "₀₁₂₃₄₅₆₇₈₉"[digit]).join("");

// The names h₁, h₂, … by packet id. Of a sampled chain only the first is known.
function chainNames({ chain, chain_length: length }) {
  const known = chain.length < length ? chain.slice(0, 1) : chain;
  return new Map(known.map(({ id }, i) => [id, `h${subscript(i + 1)}`]));
}

export function showBuffer(port, view) {
  const { sample, chain, choices, pending, last_sent: sent } = view;
  const bytes = countsBytes(port);
  const left = ({ deadline }) => (bytes ? milliseconds(port, deadline) : deadline);
  const shown = [...sample, ...chain, ...choices];
  const marks = [[view.sending, "on the link"], [sent?.deadline >= 0 && sent, "just sent"]].filter(([packet]) => packet);
  const all = [...shown, ...marks.map(([packet]) => packet)];
  const titles = bytes ? ["milliseconds left", "weight for each kB left"] : ["slots left", "weight"];
  const plot = new Plot(byId("buffer"), across(all.map(left)), up(all.map(worth)), ...titles);
  const at = (packet) => plot.at(left(packet), worth(packet));

  if (!pending) plot.text("Nothing is pending. Inject some packets, or start the example.", plot.middle);
  plot.path(chain.map(at));
  const byColour = Map.groupBy(shown, (packet) => colourOf(packet.flow));
  for (const [colour, packets] of byColour) plot.dots(packets.map(at), colour, pending > 300 ? 2 : 4);
  const radius = ({ probability }) => (pending > 300 ? 3 : 6) + 9 * Math.sqrt(probability ?? 0);
  for (const packet of choices) plot.ring(at(packet), radius(packet));
  for (const [packet] of marks) plot.square(at(packet), colourOf(packet.flow));

  const names = chainNames(view);
  const labelled = new Map([...choices, ...chain].map((packet) => [packet.id, packet]));
  for (const packet of [...labelled.values()].slice(0, MOST_LABELS)) {
    const words = [names.get(packet.id), packet.probability && percent(packet.probability)];
    plot.label(words.filter(Boolean).join(" "), at(packet), radius(packet));
  }
  for (const [packet, words] of marks) plot.label(words, at(packet), 6);

  const keys = [...flowColours].map(([flow, colour]) => legendKey(flow, colour));
  if (byColour.has(OTHERS)) keys.push(legendKey("other flows", OTHERS));
  byId("flows").replaceChildren(...keys);
  const part = `a sample of ${whole(pending)} packets; chain of ${whole(view.chain_length)}`;
  const waiting = pending - (view.sending ? 1 : 0);
  say("sampled", sample.length < waiting || chain.length < view.chain_length ? part : "");
  for (const word of document.querySelectorAll(".best")) word.textContent = bytes ? "most valuable" : "heaviest";
  showChoices(port, view, names);
}

function showChoices(port, { chain, choices, last_sent: sent }, names) {
  const cells = ({ id, flow, weight, deadline }) => [id, flow, number(weight), deadline < 0 ? "–" : span(port, deadline)];
  const listed = [...choices, ...chain.filter((packet) => !packet.probability)].slice(0, TABLE_ROWS);
  const rows = listed
    .sort((a, b) => worth(b) - worth(a))
    .map((packet) => {
      const chance = packet.probability === null ? "–" : percent(packet.probability);
      return row([names.get(packet.id) ?? "", ...cells(packet), chance]);
    });
  byId("choices").replaceChildren(...rows);
  byId("just-sent").replaceChildren(...(sent ? [row(["", ...cells(sent), "just sent"])] : []));
  say("left-heading", countsBytes(port) ? "Time left" : "Slots left");
}
