// The buffer plot, and the table of what may be sent in this slot.

import { byId, element, legendKey, number, percent, say, whole } from "./dom.js";
import { Plot, linearScale, logScale } from "./plot.js";

const COLOURS = ["--c0", "--c1", "--c2", "--c3", "--c4", "--c5"];
const TABLE_ROWS = 6;
const flowColours = new Map();

function colourOf(flow) {
  if (!flowColours.has(flow) && flowColours.size < COLOURS.length) {
    flowColours.set(flow, COLOURS[flowColours.size]);
  }
  return flowColours.get(flow) ?? "--quiet";
}

// An axis grows at once and shrinks slowly, so that it does not jump with every frame.
function steadyAxis(smallestStep) {
  let top = 0;
  return (values) => {
    const high = values.length ? Math.max(...values) : top || 10;
    const sorted = values.toSorted((a, b) => a - b);
    top = high < top / 40 ? high : Math.max(high, 0.995 * top);
    const isSkewed = high > 50 * sorted[Math.floor(sorted.length / 4)];
    return isSkewed ? logScale(sorted[0], top) : linearScale(0, 1.03 * top, smallestStep);
  };
}
const [across, up] = [steadyAxis(1), steadyAxis(0)];

export function showBuffer(picture) {
  const { sample, chain, choices, pending } = picture;
  const shown = [...sample, ...chain, ...choices];
  const scales = [across(shown.map((p) => p.deadline)), up(shown.map((p) => p.weight))];
  const plot = new Plot(byId("buffer"), ...scales, "slots left", "weight");
  const at = (packet) => plot.at(packet.deadline, packet.weight);

  if (!pending) plot.text("Nothing is pending. Inject some packets.", plot.middle, "--text");
  plot.line(chain.map(at), "--text", 1.5);
  const byColour = new Map();
  for (const packet of shown) {
    const colour = colourOf(packet.flow);
    (byColour.get(colour) ?? byColour.set(colour, []).get(colour)).push(at(packet));
  }
  for (const [colour, points] of byColour) plot.dots(points, colour, pending > 300 ? 2 : 4);

  const labelled = [];
  for (const packet of choices) {
    const [x, y] = at(packet);
    const radius = (pending > 300 ? 3 : 6) + 9 * Math.sqrt(packet.probability);
    plot.ring([x, y], radius);
    if (labelled.every(([lx, ly]) => Math.abs(lx - x) > 64 || Math.abs(ly - y) > 14)) {
      // No packet lies to the left of the chain, so labels go there if there is room.
      const side = x - radius > 90 ? -1 : 1;
      const place = [x + side * (radius + 4), y + side * 4];
      plot.text(percent(packet.probability), place, "--text", side < 0 ? "right" : "left");
      labelled.push([x, y]);
    }
  }

  const keys = [...flowColours].map(([flow, colour]) => legendKey(flow, colour));
  if (byColour.has("--quiet")) keys.push(legendKey("other flows", "--quiet"));
  byId("flows").replaceChildren(...keys);
  const part = `a sample of ${whole(pending)} packets; chain of ${whole(picture.chain_length)}`;
  say("sampled", sample.length < pending || chain.length < picture.chain_length ? part : "");
  showChoices(picture);
}

function showChoices({ chain, choices }) {
  const listed = [...choices, ...chain.filter((packet) => !packet.probability)].slice(0, TABLE_ROWS);
  const rows = listed
    .sort((a, b) => b.weight - a.weight)
    .map(({ id, flow, weight, deadline, probability }) => {
      const chance = probability === null ? "–" : percent(probability);
      const cells = [id, flow, number(weight), whole(deadline), chance];
      return element("tr", "", ...cells.map((text) => element("td", "", text)));
    });
  byId("choices").replaceChildren(...rows);
}
