// The controls of the clock, the link and the scheduler, and the form that injects packets.

import { Refusal, call } from "./api.js";
import { byId, number, say, whole } from "./dom.js";
import { countsBytes, milliseconds, rate, span } from "./units.js";

// Weight and slots left. Three of them form a chain, and not all can be sent.
const EXAMPLE = [[10, 3], [8, 2], [4, 1], [6, 3], [2, 2]];
const MOST_PIECES = 50; // In one step on a byte link.
let port;
let confirming; // The button that has been pressed once, and would drop pending packets.

// Only on a change, or it would overwrite what is being typed.
function fill(id, value) {
  const field = byId(id);
  if (field.dataset.shown !== String(value)) field.value = field.dataset.shown = value;
}

export function showControls(status, schedulers) {
  port = status;
  const bytes = countsBytes(port);
  say("pause", port.paused ? "Resume" : "Pause");
  byId("pause").disabled = port.clock === "manual";
  say("outage", port.down_by.includes("request") ? "Bring link up" : "Take link down");
  for (const part of document.querySelectorAll(".on-bytes, .on-slots")) {
    part.hidden = part.classList.contains("on-bytes") !== bytes;
    for (const field of part.querySelectorAll("input, button")) field.disabled = part.hidden;
  }
  for (const field of byId("rate-form").elements) field.disabled ||= port.link !== null;
  fill("rate", port.rate);
  if (bytes) fill("bandwidth", port.bandwidth_file ? "" : exactRate(port.bandwidth));
  byId("bandwidth").placeholder = port.bandwidth_file ?? "64 kbit/s";

  const menu = byId("scheduler");
  const names = schedulers.filter((scheduler) => !bytes || scheduler.on_bytes).map(({ name }) => name);
  for (const name of [...names, port.scheduler]) {
    if (![...menu.options].some((option) => option.value === name)) menu.add(new Option(name, name));
  }
  fill("scheduler", port.scheduler);
  const known = schedulers.find(({ name }) => name === port.scheduler.split(":")[0]);
  say("rule", known?.rule ?? "");
}

// Pressing Set on the shown value must not round the bandwidth.
const exactRate = (bits) => (Number(bits.toPrecision(3)) === bits ? rate(bits) : `${bits} bit/s`);

const pause = () => port.clock !== "manual" && call("PATCH", "port", { paused: true });
const named = (packet) => `${packet.id} of ${packet.flow}, weight ${number(packet.weight)}`;

async function step() {
  await pause();
  if (!countsBytes(port)) {
    const { slot, transmitted: [sent] } = await call("POST", "clock/step", { slots: 1 });
    return `Slot ${whole(slot - 1)} sent ${sent ? named(sent) : "nothing"}.`;
  }
  // Most slots of a byte link end no packet, so go on to one that does.
  let stepped;
  for (let piece = 0; piece < MOST_PIECES && !stepped?.transmitted.length; piece++) {
    const { slot, next_event: next } = await call("GET", "buffer");
    stepped = await call("POST", "clock/step", { slots: (next ?? slot) - slot + 1 });
    if (next === null) break;
  }
  const { slot, transmitted: sent } = stepped;
  const what = sent.length > 1 ? `${whole(sent.length)} packets` : sent.length ? named(sent[0]) : "no packet";
  return `At ${span(port, slot)} the link had sent ${what}.`;
}

const resetting = (id, action) => async () => {
  if (port.pending.packets && confirming !== id) {
    confirming = id;
    return `This drops ${whole(port.pending.packets)} pending packets and starts again. Press once more to go on.`;
  }
  confirming = undefined;
  return action();
};

async function reset() {
  await call("POST", "port/reset");
  return "The run has started again.";
}

async function example() {
  await pause();
  await reset();
  // On a byte link each packet takes a tenth of a second, in place of a slot.
  const size = Math.max(1, Math.floor((port.bandwidth_now ?? 0) / 80) - port.overhead);
  const timing = (slots) => (countsBytes(port) ? { deadline_ms: 100 * slots + milliseconds(port, 1), size } : { deadline: slots });
  const packets = EXAMPLE.map(([weight, slots], i) => ({ id: "abcde"[i], flow: "example", weight, ...timing(slots) }));
  await call("POST", "packets", packets);
  return "Five packets wait, and only three can leave in time. Press Step to see which do.";
}

async function inject() {
  const { flow, count, ...numbers } = Object.fromEntries(new FormData(byId("inject")));
  const packet = Object.fromEntries(Object.entries(numbers).map(([key, text]) => [key, Number(text)]));
  const batch = Array(Number(count)).fill({ ...packet, flow: flow || undefined });
  const { accepted, dropped } = await call("POST", "packets", batch);
  return `Admitted ${whole(accepted)}${dropped ? `; ${whole(dropped)} dropped at once` : ""}.`;
}

async function change(settings) {
  port = await call("PATCH", "port", settings);
  return "";
}

export function connectControls(refresh) {
  function on(id, type, action, outputId = "control-result") {
    byId(id).addEventListener(type, async (event) => {
      event.preventDefault();
      if (confirming !== id) confirming = undefined;
      const output = byId(outputId);
      try {
        [output.textContent, output.className] = [await action(), ""];
      } catch (error) {
        const message = error instanceof Refusal ? error.message : "The daemon does not answer.";
        [output.textContent, output.className] = [message, "failed"];
        delete byId("scheduler").dataset.shown;
      }
      refresh();
    });
  }
  on("pause", "click", () => change({ paused: !port.paused }));
  on("step", "click", step);
  on("reset", "click", resetting("reset", reset));
  on("example", "click", resetting("example", example));
  on("outage", "click", () => change({ up: port.down_by.includes("request") }));
  on("rate-form", "submit", () => change({ rate: Number(byId("rate").value) }));
  on("bandwidth-form", "submit", () => change({ bandwidth: byId("bandwidth").value }));
  on("scheduler", "change", () => change({ scheduler: byId("scheduler").value }));
  on("inject", "submit", inject, "inject-result");
}
