// The buffer plot, and the table of what may be sent next.

import { OTHERS, colourOf, flowColours } from "./colours.js";
import { byId, fill, legendKey, listed, number, percent, row, say, short, whole } from "./dom.js";
import { Plot, linearScale, logScale } from "./plot.js";
import { countsBytes, countsTime, milliseconds, span, timeUnit, worth } from "./units.js";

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
let across, up, longest;

export function forgetAxes() {
  [across, up, longest] = [steadyAxis(1), steadyAxis(0), 0];
}

const subscript = (n) => [...String(n)].map((digit) => "₀₁₂₃₄₅₆₇₈₉"[digit]).join("");

// The names h₁, h₂, … by packet id. Of a sampled chain only the first is known.
function chainNames({ chain, chain_length: length }) {
  const known = chain.length < length ? chain.slice(0, 1) : chain;
  return new Map(known.map(({ id }, i) => [id, `h${subscript(i + 1)}`]));
}

export function showBuffer(port, view) {
  const { sample, chain, pending, last_sent: sent } = view;
  const choices = view.choices.filter(({ id }) => id !== view.sending?.id);
  const bytes = countsBytes(port);
  const shown = [...sample, ...chain, ...choices];
  const marks = [[view.sending, "on the link"], [sent?.deadline >= 0 && sent, "last sent"]].filter(([packet]) => packet);
  const all = [...shown, ...marks.map(([packet]) => packet)];
  // The unit only grows, and is one smaller than fits, since the axis has whole steps.
  longest = Math.max(longest, ...all.map(({ deadline }) => milliseconds(port, deadline)));
  const [unit, length] = countsTime(port) ? timeUnit(longest / 5) : ["slots"];
  const left = ({ deadline }) => (length ? milliseconds(port, deadline) / length : deadline);
  const titles = [length ? `time left, in ${unit}` : "slots left", bytes ? "weight for each kB left" : "weight"];
  const plot = new Plot(byId("buffer"), across(all.map(left)), up(all.map(worth)), ...titles);
  const at = (packet) => plot.at(left(packet), worth(packet));

  if (!pending) plot.text("Nothing is pending.", plot.middle);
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
  fill(byId("flows"), keys);
  const part = `a sample of ${whole(pending)} packets; chain of ${whole(view.chain_length)}`;
  const waiting = pending - (view.sending ? 1 : 0);
  say("sampled", sample.length < waiting || chain.length < view.chain_length ? part : "");
  for (const word of document.querySelectorAll(".best")) word.textContent = bytes ? "densest" : "heaviest";
  showChoices(port, view, names);
}

function showChoices(port, { chain, choices, sending, last_sent: sent }, names) {
  const bytes = countsBytes(port);
  function rowOf(packet, chance, name = "") {
    const { id, flow, weight, deadline } = packet;
    const left = deadline < 0 ? "–" : span(port, deadline);
    return row([name, id, legendKey(flow, colourOf(flow)), number(weight), ...(bytes ? [short(worth(packet))] : []), left, chance]);
  }
  const densestFirst = choices.slice(0, TABLE_ROWS).sort((a, b) => worth(b) - worth(a));
  const unlikely = chain.filter((packet) => !packet.probability);
  const likely = [...densestFirst, ...unlikely].slice(0, TABLE_ROWS);
  const chanceOf = ({ probability }) => (probability === null ? "–" : percent(probability));
  const rows = likely.map((packet) => rowOf(packet, chanceOf(packet), packet.urgent ? "urgent" : names.get(packet.id)));
  fill(byId("choices"), rows);
  fill(byId("just-sent"), sent ? [rowOf(sent, "last sent")] : []);
  fill(byId("on-link"), sending ? [rowOf(sending, "on the link")] : []);
  byId("density-heading").hidden = !bytes;
  say("left-heading", countsTime(port) ? "Time left" : "Slots left");
  say("about-pick", listed([
    bytes && "Weight here means density, the weight for each kB left. A piece on the link is finished first, and any rest of its packet then competes again.",
    !port.up && !port.uplink?.connected && "Nothing is picked while the link is down.",
  ], " "));
}
