// The example: five packets on a port of its own, which the page shows in place of the real one.

import { call } from "./api.js";
import { byId, number } from "./dom.js";

let frames = []; // What to show now, and after each further slot.

export const exampleFrame = () => frames[0];

export async function startExample() {
  frames = await call("POST", "page/example");
  byId("example-bar").hidden = byId("example-step").disabled = false;
  byId("example-step").focus();
  return "Five packets wait, and at most three can leave in time. Press Step to see which do.";
}

export function stepExample() {
  if (frames.length < 2) return byId("example-result").textContent; // A click that came after the last.
  const { ways: [before] } = frames.shift();
  const { ways: [after], buffer: { last_sent: sent } } = frames[0];
  const hasSent = after.transmitted.packets > before.transmitted.packets;
  const what = hasSent ? `${sent.id}, of weight ${number(sent.weight)}` : "nothing";
  const message = `Slot ${before.slot} sent ${what}.`;
  if (frames.length > 1) return message;
  byId("example-step").disabled = true;
  byId("example-again").focus();
  return `${message} That is all: weight ${number(after.transmitted.weight)} was sent, of the ${number(after.optimum.weight)} that was possible.`;
}

export function leaveExample() {
  frames = [];
}
