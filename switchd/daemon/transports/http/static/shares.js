// The live scheduler and its shadows, each against the optimum.

import { byId, element, number, percent, say } from "./dom.js";

function explanation({ optimum, shadows }) {
  if (!optimum) return "The optimum is switched off, so these are shares of the weight offered.";
  const meaning = optimum.exact
    ? `No schedule could have sent more than ${number(optimum.weight)} by now, even knowing every arrival.`
    : `The backlog outgrew its memory, so the optimum is at least ${number(optimum.weight)}.`;
  return Object.keys(shadows).length
    ? `${meaning} Shadows get the same packets and send nothing.`
    : `${meaning} Serve with --shadow NAME to see other schedulers here.`;
}

export function showShares(port) {
  const whole = port.optimum?.weight ?? port.received.weight;
  const runners = [[`${port.scheduler} (live)`, port, "live"], ...Object.entries(port.shadows)];
  const rows = runners
    .sort(([, a], [, b]) => b.transmitted.weight - a.transmitted.weight)
    .map(([name, { transmitted, error }, className = ""]) => {
      const share = whole ? transmitted.weight / whole : 0;
      const fill = element("i", "");
      fill.style.width = `${100 * share}%`;
      const cells = [error ? `${name} (failed)` : name, element("span", "bar", fill), whole ? percent(share, 2) : "–"];
      const row = element("tr", className, ...cells.map((cell) => element("td", "", cell)));
      row.title = name;
      return row;
    });
  byId("shares").replaceChildren(...rows);
  say("about-optimum", explanation(port));
}
