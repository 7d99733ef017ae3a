// A small card for each part that is in use: a gateway's uplink, budget and store, and real traffic.

import { bar, byId, byReason, count, element, facts, fill, listed, sum, whole } from "./dom.js";
import { rate, size, time } from "./units.js";

const uplinkFacts = (uplink) => [
  ["State", uplink.connected ? "connected" : "not connected", uplink.connected ? "" : "failed"],
  ["Broker", uplink.broker],
  ["Round trip", uplink.connected && uplink.round_trip_ms && time(uplink.round_trip_ms)],
  ["Path rate", uplink.connected && uplink.path_bits_per_second && rate(uplink.path_bits_per_second)],
  ["Slowed to", uplink.max_messages && `${whole(uplink.max_messages)} messages a second`],
  ["Messages", listed([`${whole(uplink.delivered)} taken`, uplink.waiting && `${whole(uplink.waiting)} on their way`, uplink.resent && `${whole(uplink.resent)} sent again`])],
  ["Given up", byReason(uplink.undelivered), "failed"],
  ["Sent", size(uplink.bytes.sent)],
  ["Received", size(uplink.bytes.received)],
];

const budgetFacts = (budget) => [
  ["Allowed", `${size(budget.bytes)} each ${budget.period}`],
  ["Used", size(budget.used_bytes), budget.spent ? "failed" : ""],
  ["", bar([budget.used_bytes / budget.bytes, budget.spent ? "lost" : "shadow"])],
  ["Renews in", time(1000 * budget.renews_in_s)],
  ["Held back", budget.waiting && count(budget.waiting, "message")],
];

const storeFacts = (store) => [
  ["State", store.error && "cannot be written", "failed"],
  ["Keeps", count(store.messages, "message")],
  ["On disk", size(store.file_bytes)],
  ["Folder", store.path],
  ["Restored", store.restored && `${whole(store.restored)} at the start`],
  ["Given up", byReason(store.dropped) && `${byReason(store.dropped)}, in all runs`],
];

const downlinkFacts = (downlink, uplink) => [
  ["Topics", downlink.filters.join(", ")],
  uplink.connected && downlink.subscribed ? ["State", "subscribed"] : ["State", uplink.connected ? "not subscribed" : "waiting for the uplink", "failed"],
  ["Commands", `${whole(downlink.delivered)} delivered, ${whole(downlink.waiting)} waiting`],
  ["Given up", byReason(downlink.undelivered), "failed"],
  ["Sessions lost", downlink.sessions_lost && whole(downlink.sessions_lost), "failed"],
];

const relayFacts = ({ relays }) =>
  relays.map(({ listen, target, unreachable }) => [
    "Relay",
    listed([`${listen} → ${target}`, unreachable && `unreachable ${count(unreachable, "time")}`]),
    unreachable ? "failed" : "",
  ]);

const tcpFacts = ({ connections: { active, closed, reset, refused }, forward, back, ...tcp }) => [
  ...relayFacts(tcp),
  ["Connections", listed([`${whole(active)} open`, byReason({ closed, reset, refused })])],
  ["Delivered", `${size(forward.delivered)} out, ${size(back.delivered)} back`],
  ["Sent again", forward.resent_chunks + back.resent_chunks && count(forward.resent_chunks + back.resent_chunks, "lost packet")],
];

function packetFacts({ forward, back }, isFree) {
  const missed = (forward.missed ?? 0) + (back.missed ?? 0);
  return [
    ["Delivered", `${count(forward.delivered, "packet")} out, ${whole(back.delivered)} back`],
    ["Way back", isFree && "free: no queue, loss or outage"],
    ["Missed", missed && `${count(missed, "packet")}, dropped by the kernel`, "failed"],
  ];
}

const deviceName = ({ name, namespace }) => (namespace ? `${name} in namespace ${namespace}` : name);

export function showParts(ways) {
  const { uplink, store, downlink, mqtt, tcp, udp, tun } = ways[0];
  const isFree = ways.length === 1;
  const notTaken = !uplink && mqtt && sum(Object.values(mqtt.undelivered));
  const parts = [
    uplink && ["Uplink", uplinkFacts(uplink)],
    uplink?.budget && ["Budget", budgetFacts(uplink.budget)],
    store && ["Store", storeFacts(store)],
    downlink && ["Downlink", downlinkFacts(downlink, uplink)],
    notTaken && ["MQTT output", [["Broker", mqtt.broker], ["Never taken", byReason(mqtt.undelivered), "failed"]]],
    tcp?.relays.length && ["TCP", tcpFacts(tcp)],
    udp?.relays.length && ["UDP", [...relayFacts(udp), ...packetFacts(udp, isFree)]],
    tun && ["TUN", [["Devices", tun.devices.map(deviceName).join(", ")], ...packetFacts(tun, isFree)]],
  ].filter(Boolean);
  byId("parts").hidden = !parts.length;
  fill(byId("parts"), parts.map(([title, pairs]) => element("section", "card", element("h2", "", title), element("dl", "", ...facts(pairs)))));
}
