// The headline score, and the live scheduler beside its shadows.

import { bar, byId, number, percent, row, say } from "./dom.js";

const REFERENCES = {
  exact: ["the optimum", (weight) => `No schedule could have sent more weight than ${weight} by now, even knowing every arrival.`],
  "lower-bound": ["the optimum, at most", (weight) => `The backlog outgrew its memory, so the optimum is at least ${weight}.`],
  "upper-bound": ["the upper bound", (weight) => `No schedule could have sent more weight than ${weight} by now. The bound counts parts of packets, so even the best schedule may fall short of it.`],
  off: ["the weight offered", () => "The optimum is switched off."],
};

export function showShares(port) {
  const [reference, explain] = REFERENCES[port.optimum?.kind ?? "off"];
  const whole = port.optimum?.weight ?? port.received.weight;
  const shareOf = ({ transmitted }) => (whole ? transmitted.weight / whole : 0);
  say("score", whole ? percent(shareOf(port), 1) : "–");
  const caveat = port.optimum?.caveat;
  say("score-of", caveat ? `of ${reference}; this may be too high, as told below` : `of ${reference}`);
  say("shares-heading", `Schedulers, as a share of ${reference}`);

  const runners = [[`${port.scheduler} (live)`, port, "live"], ...Object.entries(port.shadows)];
  const rows = runners
    .sort(([, a], [, b]) => shareOf(b) - shareOf(a))
    .map(([name, books, className = ""]) => {
      const share = shareOf(books);
      const cells = [books.error ? `${name} (failed)` : name, bar(share, className ? "--text" : "--quiet"), whole ? percent(share, 1) : "–"];
      return Object.assign(row(cells), { className, title: name });
    });
  byId("shares").replaceChildren(...rows);
  const hint = runners.length > 1 ? "Shadows get the same packets and send nothing." : "Serve with --shadow NAME to see other schedulers here.";
  say("about-optimum", `${explain(number(whole))} ${caveat ?? ""} ${hint}`);
}
