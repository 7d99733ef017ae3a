// The controls of the clock, the link and the scheduler, and the form that injects packets.

import { Refusal, call } from "./api.js";
import { byId, count, listed, number, say, sum, whole } from "./dom.js";
import { exampleFrame, leaveExample, startExample, stepExample } from "./example.js";
import { countsBytes, rate, span } from "./units.js";

const MOST_PIECES = 50; // In one step on a byte link.
let ways, port;
let shown; // The direction whose buffer is shown, and which Step follows.

// Only on a change, or it would overwrite what is being typed.
function setField(id, value) {
  const field = byId(id);
  if (field.dataset.shown !== String(value)) field.value = field.dataset.shown = value;
}

export function forgetControls() {
  for (const output of document.querySelectorAll("#control-result, #inject-result")) say(output, "");
  for (const field of document.querySelectorAll("[data-shown]")) delete field.dataset.shown;
  byId("scheduler").replaceChildren();
  byId("confirm").close();
}

// An outage in a scenario's last phase would last for good, so the user may end that too.
const canBringUp = ({ down_by: causes, scenario }) =>
  causes.includes("request") || (causes.includes("scenario") && scenario.phase === scenario.phases);

export function showControls(state, schedulers) {
  ({ ways, shown } = state);
  [port] = ways;
  const bytes = countsBytes(port);
  say("pause", port.paused ? "Resume" : "Pause");
  byId("pause").disabled = port.clock === "manual";
  say("outage", canBringUp(port) ? "Bring link up" : "Take link down");
  for (const part of document.querySelectorAll(".on-bytes, .on-slots")) {
    part.hidden = part.classList.contains("on-bytes") !== bytes;
    for (const field of part.querySelectorAll("input, button")) field.disabled = part.hidden;
  }
  for (const field of byId("rate-form").elements) field.disabled ||= port.link !== null;
  setField("rate", port.rate);
  if (bytes) setField("bandwidth", port.bandwidth_file ? "" : exactRate(port.bandwidth));
  byId("bandwidth").placeholder = port.bandwidth_file ?? "64 kbit/s";
  say("bandwidth-label", ways.length > 1 ? "Bandwidth out" : "Bandwidth");

  const menu = byId("scheduler");
  const names = schedulers.filter((scheduler) => !bytes || scheduler.on_bytes).map(({ name }) => name);
  for (const name of [...names, port.scheduler]) {
    if (![...menu.options].some((option) => option.value === name)) menu.add(new Option(name, name));
  }
  setField("scheduler", port.scheduler);
  say("scheduler-label", menu.value === port.scheduler ? "Scheduler" : "Not set yet");

  const waiting = sum(ways.map((way) => way.pending.packets));
  const dropped = `${count(waiting, "pending packet")} will be dropped${port.store ? ", and deleted from the store" : ""}.`;
  say("confirm-text", listed([waiting && dropped, "All totals start again from 0."], " "));
}

// Pressing Set on the shown value must not round the bandwidth.
const exactRate = (bits) => (Number(bits.toPrecision(3)) === bits ? rate(bits) : `${bits} bit/s`);

const named = (packet) => `${packet.id} of ${packet.flow}, weight ${number(packet.weight)}`;

async function step() {
  if (port.clock !== "manual") await change({ paused: true });
  const look = () => call("GET", `page/state?back=${shown}`);
  let { ways: now, buffer, phase_left_ms: phaseLeft } = await look();
  const before = now[shown].transmitted.packets;
  const bytes = countsBytes(now[shown]);
  if (bytes && phaseLeft !== null && String(now[shown].down_by) === "scenario") {
    await call("POST", "v1/clock/step", { ms: phaseLeft });
    return "The clock has moved on to the scenario's next phase.";
  }
  // Most slots of a byte link end no packet, so go on to one that does.
  for (let piece = 0; piece < MOST_PIECES; piece++) {
    const isHeld = now[shown].down_by.some((cause) => cause !== "bandwidth"); // A log's outage ends by itself.
    const next = bytes && !isHeld ? buffer.next_event : null;
    await call("POST", "v1/clock/step", { slots: (next ?? buffer.slot) - buffer.slot + 1 });
    ({ ways: now, buffer } = await look());
    if (next === null || now[shown].transmitted.packets > before) break;
  }
  const sent = now[shown].transmitted.packets - before;
  const what = sent > 1 ? `${whole(sent)} packets, and last ${named(buffer.last_sent)}` : sent ? named(buffer.last_sent) : "nothing";
  const why = !sent && !now[shown].up ? ", since the link is down" : "";
  return `${bytes ? `At ${span(now[shown], buffer.slot)} the link had` : `Slot ${whole(buffer.slot - 1)}`} sent ${what}${why}.`;
}

async function reset(event) {
  if (event.detail > 1) return; // The second half of a double click on Reset is no answer.
  byId("confirm").close();
  await call("POST", "v1/port/reset");
  return "The run has started again.";
}

async function inject() {
  const { flow, count, ...numbers } = Object.fromEntries(new FormData(byId("inject")));
  const packet = Object.fromEntries(Object.entries(numbers).map(([key, text]) => [key, Number(text)]));
  const batch = Array(Number(count)).fill({ ...packet, flow: flow || undefined });
  const { accepted, dropped } = await call("POST", "v1/packets", batch);
  return `Admitted ${whole(accepted)}${dropped ? `; ${whole(dropped)} dropped at once` : ""}.`;
}

async function change(settings) {
  port = await call("PATCH", "v1/port", settings);
}

export function connectControls(refresh) {
  let last = Promise.resolve();
  function on(id, type, action, outputId = "control-result") {
    async function act(event) {
      let [message, className] = ["", ""];
      try {
        message = (await action(event)) ?? "";
      } catch (error) {
        [message, className] = [error instanceof Refusal ? error.message : "The daemon does not answer.", "failed"];
      }
      await refresh(); // First, since a new run clears the messages.
      Object.assign(byId(exampleFrame() ? "example-result" : outputId), { textContent: message, className });
    }
    byId(id).addEventListener(type, (event) => {
      event.preventDefault();
      last = last.then(() => act(event)); // In turn, so that each sees what the last has done.
    });
  }
  on("pause", "click", () => change({ paused: !port.paused }));
  on("step", "click", step);
  on("outage", "click", () => change({ up: canBringUp(port) }));
  on("rate-form", "submit", () => change({ rate: Number(byId("rate").value) }));
  on("bandwidth-form", "submit", () => change({ bandwidth: byId("bandwidth").value }));
  on("scheduler-form", "submit", () => change({ scheduler: byId("scheduler").value }));
  on("inject", "submit", inject, "inject-result");
  on("confirm-reset", "click", reset);
  byId("reset").addEventListener("click", () => byId("confirm").showModal());
  byId("confirm-cancel").addEventListener("click", (event) => event.detail > 1 || byId("confirm").close());
  on("example", "click", startExample);
  on("example-again", "click", startExample);
  on("example-step", "click", stepExample);
  on("example-leave", "click", leaveExample);
}
