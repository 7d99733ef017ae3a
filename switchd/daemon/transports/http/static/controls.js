// Pause, step, rate, scheduler, and the form that injects packets.

import { Refusal, call } from "./api.js";
import { byId, number, say, whole } from "./dom.js";

let port;
let shownRate;

export function showControls(status, schedulers) {
  port = status;
  say("pause", port.paused ? "Resume" : "Pause");
  byId("pause").disabled = port.clock === "manual";
  for (const field of byId("rate-form").elements) field.disabled = port.link !== null;
  // Only on a change, or it would overwrite what is being typed.
  if (port.rate !== shownRate) byId("rate").value = shownRate = port.rate;

  const menu = byId("scheduler");
  for (const name of [...schedulers.map((scheduler) => scheduler.name), port.scheduler]) {
    if (![...menu.options].some((option) => option.value === name)) menu.add(new Option(name, name));
  }
  if (menu.dataset.shown !== port.scheduler) menu.value = menu.dataset.shown = port.scheduler;
  const known = schedulers.find(({ name }) => name === port.scheduler.split(":")[0]);
  say("rule", known?.rule ?? "");
}

async function step() {
  if (port.clock !== "manual") await call("PATCH", "port", { paused: true });
  const { slot, transmitted: [sent] } = await call("POST", "clock/step", { slots: 1 });
  const what = sent ? `${sent.id} of ${sent.flow}, weight ${number(sent.weight)}` : "nothing";
  return `Slot ${whole(slot - 1)} sent ${what}.`;
}

async function inject() {
  const { weight, deadline, flow, count } = Object.fromEntries(new FormData(byId("inject")));
  const packet = { weight: Number(weight), deadline: Number(deadline), flow: flow || undefined };
  const { accepted, dropped, slot } = await call("POST", "packets", Array(Number(count)).fill(packet));
  return `Admitted ${whole(accepted)} in slot ${whole(slot)}${dropped ? `; ${whole(dropped)} dropped at once` : ""}.`;
}

async function change(settings) {
  port = await call("PATCH", "port", settings);
  return "";
}

export function connectControls(refresh) {
  function on(id, type, outputId, action) {
    byId(id).addEventListener(type, async (event) => {
      event.preventDefault();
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
  on("pause", "click", "control-result", () => change({ paused: !port.paused }));
  on("step", "click", "control-result", step);
  on("rate-form", "submit", "control-result", () => change({ rate: Number(byId("rate").value) }));
  on("scheduler", "change", "control-result", () => change({ scheduler: byId("scheduler").value }));
  on("inject", "submit", "inject-result", inject);
}
