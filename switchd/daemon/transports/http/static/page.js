// Polls the daemon, and shows one of three things: the port, a request for the token, or its absence.

import { Refusal, call, hasToken, setToken } from "./api.js";
import { showBuffer } from "./buffer.js";
import { connectControls, showControls } from "./controls.js";
import { byId, percent, say, whole } from "./dom.js";
import { showHistory } from "./history.js";
import { showShares } from "./shares.js";

const POLL_MS = 250;
const RETRY_MS = 1000;
const main = document.querySelector("main");
let schedulers;
let refresh = () => {};

function showStatus(port) {
  document.title = `switchd ${port.name}`;
  say("name", port.name);
  say("state", port.clock === "manual" ? "manual clock" : port.paused ? "paused" : "running");
  say("slot", whole(port.slot));
  say("pending", whole(port.pending.packets));
  say("through", port.received.weight ? percent(port.transmitted.weight / port.received.weight, 1) : "–");
  say("ratio", port.optimum?.weight ? (port.optimum.ratio?.toFixed(3) ?? "∞") : "–");
  const troubles = [
    port.scheduler_error && `Mix-R has taken over: ${port.scheduler_error}`,
    ...Object.values(port.shadows).map(({ error }) => error && `A shadow goes on as Mix-R: ${error}`),
    port.mqtt && !port.mqtt.connected && `No connection to ${port.mqtt.broker}: ${port.mqtt.error ?? "connecting"}`,
    port.recording?.error && `The recording has stopped: ${port.recording.error}`,
  ].filter(Boolean);
  say("trouble", troubles.join("\n"));
  byId("trouble").hidden = !troubles.length;
}

function showAbsence(error) {
  const isRefused = error instanceof Refusal;
  const needsToken = isRefused && error.status === 401;
  const wasAsking = !byId("login").hidden;
  say("state", needsToken ? "locked" : "disconnected");
  say("gone", isRefused ? error.message : "The daemon does not answer. The page keeps trying.");
  say("login-result", needsToken && hasToken() ? "That token was refused." : "");
  byId("gone").hidden = needsToken;
  byId("login").hidden = !needsToken;
  main.className = "stale";
  if (needsToken && !wasAsking) byId("token").focus();
}

async function poll() {
  let port, picture;
  try {
    schedulers ??= await call("GET", "schedulers");
    [port, picture] = await Promise.all([call("GET", "port"), call("GET", "buffer")]);
  } catch (error) {
    showAbsence(error);
    return RETRY_MS;
  }
  byId("gone").hidden = byId("login").hidden = true;
  [main.hidden, main.className] = [false, ""];
  showStatus(port);
  showControls(port, schedulers);
  showBuffer(picture);
  showHistory(port);
  showShares(port);
  return POLL_MS;
}

connectControls(() => refresh());
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  byId("token").value = "";
  refresh();
});

// One request at a time, so that a slow daemon is not buried under them.
for (;;) {
  const wait = document.hidden ? RETRY_MS : await poll();
  await new Promise((wake) => setTimeout((refresh = wake), wait));
}
