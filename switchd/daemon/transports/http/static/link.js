// The link as it is at present, and how far a scenario has come.

import { byId, element, fill, listed, percent, say, whole } from "./dom.js";
import { countsBytes, countsTime, rate, time } from "./units.js";

const CAUSES = { request: "on request", scenario: "by the scenario", bandwidth: "at 0 bit/s", uplink: "until the uplink is back" };
const PHASES_BEFORE = 3;
const PHASES_SHOWN = 8;

export function showLink(node, port) {
  // A connected uplink holds the link whenever its window is full, which is no outage.
  const causes = port.down_by.filter((cause) => cause !== "uplink" || !port.uplink?.connected);
  const packets = countsTime(port) ? `up to ${whole(port.rate)} packets a second` : `${whole(port.rate)} slots a second`;
  const speed = countsBytes(port) ? rate(port.up ? port.bandwidth_now : port.bandwidth) : packets;
  const file = port.bandwidth_file ?? port.link;
  const share = (value, name) => value && `${percent(value, 1)} ${name}`;
  say(node, listed([
    causes.length ? `down ${causes.map((cause) => CAUSES[cause] ?? cause).join(" and ")}` : speed,
    file && `from ${file}`,
    port.delay_ms && `${time(port.delay_ms)} delay`,
    port.jitter_ms && `${time(port.jitter_ms)} jitter`,
    share(port.loss, port.loss_burst ? `loss in runs of ${port.loss_burst}` : "loss"),
    share(port.duplicate, "duplicated"),
    share(port.reorder, "reordered"),
    share(port.corrupt, "corrupted"),
  ]));
  node.classList.toggle("failed", causes.length > 0);
}

export function showScenario({ ways: [{ scenario, profile }], phase_left_ms: left }) {
  byId("conditions").hidden = !scenario && !profile;
  say("profile", profile ? `The link is based on the profile ${profile}.` : "");
  const progress = left === null ? "which holds from now on" : `for another ${time(left)}`;
  say("progress", scenario ? `Scenario: phase ${whole(scenario.phase)} of ${whole(scenario.phases)}, ${progress}.` : "");
  const phases = scenario?.text.split("; ") ?? [];
  const present = (scenario?.phase ?? 0) - 1;
  const first = Math.max(0, Math.min(present - PHASES_BEFORE, phases.length - PHASES_SHOWN));
  const items = phases.slice(first, first + PHASES_SHOWN).map((text, i) => {
    const item = element("li", first + i < present ? "past" : "", text);
    if (first + i === present) item.setAttribute("aria-current", "step");
    return item;
  });
  const more = () => element("li", "past", "…");
  fill(byId("phases"), [first > 0 && more(), ...items, first + PHASES_SHOWN < phases.length && more()].filter(Boolean));
}
