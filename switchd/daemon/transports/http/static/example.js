// The example: five packets on a port of its own, which the page shows in place of the real one.

import { call } from "./api.js";
import { byId, number, say } from "./dom.js";

let frames = []; // What to show now, and after each further slot.

export const exampleFrame = () => frames[0];

export async function startExample() {
  frames = await call("POST", "page/example");
  tell("Five packets wait, and at most three can leave in time. Press Step to see which do.");
  byId("example-bar").hidden = false;
  byId("example-step").focus();
}

export function stepExample() {
  if (frames.length < 2) return;
  const { ways: [before] } = frames.shift();
  const { ways: [after], buffer: { last_sent: sent } } = frames[0];
  const hasSent = after.transmitted.packets > before.transmitted.packets;
  const what = hasSent ? `${sent.id}, of weight ${number(sent.weight)}` : "nothing";
  const end = ` That is all: weight ${number(after.transmitted.weight)} was sent, of the ${number(after.optimum.weight)} that was possible.`;
  tell(`Slot ${before.slot} sent ${what}.${frames.length === 1 ? end : ""}`);
  if (frames.length === 1) byId("example-again").focus();
}

export function leaveExample() {
  frames = [];
}

function tell(text) {
  say("example-result", text);
  byId("example-step").disabled = frames.length === 1;
}
