// What became of the packets of one direction: in all, and for each flow.

import { colourOf } from "./colours.js";
import { bar, byReason, count, element, fill, legendKey, listed, percent, say, sum, whole } from "./dom.js";
import { countsBytes, countsTime, milliseconds, rate, time } from "./units.js";

const ROWS_IN_SIGHT = 8;
const byName = new Intl.Collator("en", { numeric: true }).compare;

// Each packet is in one of: arrived, waiting, on the wire, lost, and replaced by a newer value.
function countsOf(flow) {
  const { arrived, backlog: waiting, late, lost_anywhere: lost, received: { packets: received } } = flow;
  const dropped = sum(Object.values(flow.dropped).map((tally) => tally.packets));
  const replaced = dropped + flow.lost.packets + flow.undelivered - lost;
  return { received, arrived, late, waiting, lost, replaced, onWire: received - arrived - waiting - lost - replaced };
}

function barOf({ received, arrived, waiting, onWire, lost, replaced }) {
  const parts = { arrived, replaced, waiting: waiting + onWire, lost };
  return bar(...Object.entries(parts).map(([name, packets]) => [packets / received, name]));
}

function meanWait(port, { transmitted: { packets }, slots_waited: slots }) {
  if (!packets) return "–";
  return countsTime(port) ? time(milliseconds(port, slots / packets)) : `${(slots / packets).toFixed(1)} slots`;
}

function oldest(port, { oldest_age_ms: age }) {
  if (age === null) return "–";
  return countsTime(port) ? time(age) : count(Math.round((age * port.rate) / 1000), "slot");
}

// Each is a heading, what it means, and how to get a flow's cell.
function columnsFor(port, all) {
  const meanRate = ({ bytes }) => (port.slot ? rate((8 * bytes * port.rate) / port.slot) : "–");
  return [
    ["Arrived", "Of all packets that came, those at the far end", (flow) => percent(flow.arrived / flow.counts.received, 1)],
    all.late && ["Late", "Arrived after their deadline", (flow) => whole(flow.late)],
    ["Lost", "Dropped, lost on the wire, or never taken by the uplink", (flow) => whole(flow.counts.lost)],
    all.replaced && ["Replaced", "By a newer value", (flow) => whole(flow.counts.replaced)],
    ["Waiting", "The backlog", (flow) => whole(flow.backlog)],
    ["Oldest", "The age of the oldest waiting packet", (flow) => oldest(port, flow)],
    ["Mean wait", "In the port, of the packets that were sent", (flow) => meanWait(port, flow)],
    ["Offered", "Since the run began", (flow) => (countsBytes(port) ? meanRate(flow.received) : whole(flow.counts.received))],
    countsBytes(port) && ["Sent", "Since the run began", (flow) => meanRate(flow.transmitted)],
  ].filter(Boolean);
}

function showTotals(card, port, all) {
  const inTime = all.late ? `, ${percent(Math.max(0, all.arrived - all.late) / all.received, 1)} in time` : "";
  say(card.querySelector(".headline strong"), all.received ? percent(all.arrived / all.received, 1) : "");
  say(card.querySelector(".headline span"), all.received ? `of ${count(all.received, "packet")} arrived${inTime}` : "No packet has come yet.");
  const drops = Object.entries(port.dropped).filter(([reason]) => reason !== "superseded");
  const causes = Object.fromEntries(drops.map(([reason, tally]) => [reason, tally.packets]));
  causes["on the wire"] = port.lost.packets;
  causes["not taken by the uplink"] = all.lost - sum(Object.values(causes));
  const named = Object.keys(causes).filter((cause) => causes[cause]);
  const refused = sum(Object.values(port.rejected));
  const keys = [
    all.arrived && ["arrived", `${whole(all.arrived)} arrived${all.late ? `, ${whole(all.late)} of them late` : ""}`],
    all.replaced && ["replaced", `${whole(all.replaced)} replaced by a newer value`],
    all.received && ["waiting", listed([`${whole(all.waiting)} waiting`, all.onWire && `${whole(all.onWire)} on the wire`])],
    all.lost && ["lost", `${whole(all.lost)} lost (${named.length === 1 ? named[0].replaceAll("_", " ") : byReason(causes)})`],
    refused && ["refused", `${count(refused, "message")} refused, and not counted here`],
  ].filter(Boolean);
  fill(card.querySelector(".totals"), keys.map(([kind, text]) => element("span", "key", element("u", kind), text)));
}

export function showFlows(card, port) {
  const flows = Object.entries(port.flows)
    .filter(([, flow]) => flow.received.packets)
    .map(([name, flow]) => ({ ...flow, name, counts: countsOf(flow) }));
  const kinds = ["received", "arrived", "late", "waiting", "lost", "replaced", "onWire"];
  const all = Object.fromEntries(kinds.map((kind) => [kind, sum(flows.map(({ counts }) => counts[kind]))]));
  showTotals(card, port, all);

  // Those that starve must be in sight. Whole tenths keep the rows from changing places all the time.
  const isLong = flows.length > ROWS_IN_SIGHT;
  const tenths = ({ counts }) => Math.round((10 * (counts.arrived + counts.replaced)) / counts.received);
  flows.sort((a, b) => (isLong && tenths(a) - tenths(b)) || byName(a.name, b.name));
  const columns = columnsFor(port, all);
  const headings = columns.map(([heading, title]) => Object.assign(element("th", "", heading), { title }));
  fill(card.querySelector("thead tr"), [element("th", "", "Flow"), ...headings]);
  say(card.querySelector(".more"), isLong ? `The worst of ${whole(flows.length)} flows come first. Scroll the table for the rest.` : "");
  const rows = flows.map((flow) => {
    const cells = columns.map(([heading, , cellOf]) => {
      const cell = element("td", heading === "Lost" && flow.counts.lost ? "failed" : "", cellOf(flow));
      cell.dataset.heading = heading;
      return cell;
    });
    return element("tr", "", element("td", "", legendKey(flow.name, colourOf(flow.name)), barOf(flow.counts)), ...cells);
  });
  fill(card.querySelector("tbody"), rows);
  card.querySelector(".scroll").hidden = !flows.length;
  card.querySelector(".scroll").classList.toggle("long", isLong);
}
