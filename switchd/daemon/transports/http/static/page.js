// Polls the daemon, and shows one of three things: the port, a request for the token, or its absence.

import { Refusal, call, hasToken, request, setToken } from "./api.js";
import { forgetAxes, showBuffer } from "./buffer.js";
import { flowColours } from "./colours.js";
import { connectControls, forgetControls, showControls } from "./controls.js";
import { byId, say, whole } from "./dom.js";
import { exampleFrame } from "./example.js";
import { showFlows } from "./flows.js";
import { forgetHistory, remember, showHistory } from "./history.js";
import { showLink, showScenario } from "./link.js";
import { showParts } from "./parts.js";
import { showShares } from "./shares.js";
import { showTroubles } from "./troubles.js";
import { countsTime, time } from "./units.js";

const POLL_MS = 250;
const RETRY_MS = 1000;
const main = document.querySelector("main");
let schedulers;
let run; // The real port's. It changes with a reset or a restart.
let drawn; // The run and direction of the last drawing, which may be the example's.

function showWays(ways) {
  const rows = byId("ways").children;
  while (rows.length > ways.length) rows[rows.length - 1].remove();
  while (rows.length < ways.length) byId("ways").append(byId("way").content.cloneNode(true));
  for (const [way, port] of ways.entries()) {
    const [flows, shares] = rows[way].children;
    say(flows.querySelector(".link b"), ways.length === 1 ? "Link" : way ? "Way back" : "Way out");
    showLink(flows.querySelector(".link span"), port);
    showFlows(flows, port);
    showShares(shares, port, way);
  }
}

function show(real) {
  const [port] = real.ways;
  if (real.run !== run) {
    forgetControls();
    forgetHistory();
    run = real.run;
  }
  document.title = `switchd ${port.name}`;
  say("name", port.name);
  say("state", port.clock === "manual" ? "manual clock" : port.paused ? "paused" : "running");
  say("slot", countsTime(port) ? `time ${time(real.time_ms)}` : `slot ${whole(port.slot)}`);
  showTroubles(real.ways, exampleFrame()?.ways[0]);
  showControls(real, schedulers);
  real.ways.forEach(remember);

  const state = exampleFrame() ?? real;
  const shown = state.ways[state.shown];
  if (state.run !== drawn?.run) flowColours.clear();
  if (state.run !== drawn?.run || state.shown !== drawn.shown) forgetAxes();
  drawn = state;
  document.body.classList.toggle("in-example", state !== real);
  byId("example-bar").hidden = state === real;
  byId("direction").hidden = state.ways.length === 1;
  showScenario(state);
  showWays(state.ways);
  showParts(state.ways);
  showBuffer(shown, state.buffer);
  say("rule", schedulers.find(({ name }) => name === shown.scheduler.split(":")[0])?.rule ?? "");
  if (state === real) showHistory(shown, state.shown);
}

function showAbsence(error) {
  const isRefused = error instanceof Refusal;
  const needsToken = isRefused && error.status === 401;
  const wasAsking = !byId("login").hidden;
  say("state", needsToken ? "locked" : "disconnected");
  say("gone", isRefused ? error.message : "The daemon does not answer, so what is shown is old. The page keeps trying.");
  say("login-result", needsToken && hasToken() ? "That token was refused." : "");
  byId("gone").hidden = needsToken;
  byId("login").hidden = !needsToken;
  main.classList.add("stale");
  if (needsToken && !wasAsking) byId("token").focus();
}

async function poll() {
  let state;
  try {
    state = await call("GET", `page/state?back=${byId("show-back").checked}`);
    if (state.run !== run) schedulers = await call("GET", "v1/schedulers");
  } catch (error) {
    showAbsence(error);
    return RETRY_MS;
  }
  byId("gone").hidden = byId("login").hidden = true;
  main.hidden = false;
  main.classList.remove("stale");
  show(state);
  return POLL_MS;
}

let timer;
let polling = Promise.resolve();

// One request at a time, so that a slow daemon is not buried under them.
function refresh() {
  polling = polling.then(async () => {
    clearTimeout(timer);
    let wait = RETRY_MS;
    try {
      if (!document.hidden) wait = await poll();
    } catch (error) {
      showAbsence(new Refusal(0, `The page cannot show this port. Try reloading it. (${error})`));
      reportError(error);
    }
    timer = setTimeout(refresh, wait);
  });
  return polling;
}

// A link cannot carry the token, so the page fetches the text itself.
async function openMetrics(event) {
  if (!hasToken() && byId("login").hidden) return;
  event.preventDefault();
  try {
    location.assign(URL.createObjectURL(await (await request("GET", "metrics")).blob()));
  } catch (error) {
    showAbsence(error);
    byId("token").focus();
  }
}

connectControls(refresh);
byId("metrics").addEventListener("click", openMetrics);
byId("direction").addEventListener("change", refresh);
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  byId("token").value = "";
  refresh();
});
refresh();
