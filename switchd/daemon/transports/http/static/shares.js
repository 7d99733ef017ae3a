// The score of one direction's live scheduler, beside its shadows.

import { bar, fill, listed, number, percent, row, say } from "./dom.js";

const REFERENCES = {
  exact: ["the optimum", (weight) => `No schedule could have sent more weight than ${weight} on this link by now.`],
  "lower-bound": ["the optimum, at most", (weight) => `The backlog outgrew its memory, so the optimum is at least ${weight}.`],
  "upper-bound": ["the upper bound", (weight) => `No schedule could have sent more weight than ${weight} on this link by now, and the best may fall short of that.`],
  off: ["the weight offered", () => "The optimum is switched off."],
};

export function showShares(card, port, isWayBack) {
  const [reference, explain] = REFERENCES[port.optimum?.kind ?? "off"];
  const most = port.optimum?.weight ?? port.received.weight;
  const shareOf = ({ transmitted }) => (most ? transmitted.weight / most : 0);
  say(card.querySelector("h2"), `Score: share of ${reference}`);

  const isMixed = port.schedulers_used.length > 1;
  const live = `${port.schedulers_used.join(", then ")} (live)`;
  const rows = [[live, port, "live"], ...Object.entries(port.shadows)]
    .sort(([, a], [, b]) => shareOf(b) - shareOf(a))
    .map(([name, books, className = ""]) => {
      const share = shareOf(books);
      const cells = [books.error ? `${name} (failed)` : name, bar([share, className || "shadow"]), most ? percent(share, 1) : "–"];
      return Object.assign(row(cells), { className });
    });
  fill(card.querySelector("tbody"), rows);
  const outages = (port.uplink || !port.up) && "An outage does not lower the score.";
  const shadows = rows.length > 1 ? "The others are shadows, which get the same packets and send nothing." : !isWayBack && "Serve with --shadow NAME to compare schedulers.";
  say(card.querySelector(".about"), listed([most ? explain(number(most)) : "Nothing could have been sent yet.", outages, shadows], " "));
  const mixed = "The scheduler was changed during this run, so the live figures are a mixture. Reset to judge one alone.";
  say(card.querySelector(".caveat"), listed([isMixed && mixed, port.optimum?.caveat], " "));
}
