// The banner that says what is wrong with the port.

import { byId, element, fill } from "./dom.js";

function troublesOfWay(port, way) {
  const where = way ? " on the way back" : "";
  return [
    port.scheduler_error && `Mix-R has taken over${where}: ${port.scheduler_error}`,
    ...Object.values(port.shadows).map(({ error }) => error && `A shadow goes on as Mix-R${where}: ${error}`),
    port.recording?.error && `The recording has stopped${where}: ${port.recording.error}`,
  ];
}

export function showTroubles(ways, example) {
  const { mqtt, uplink, downlink, store, pcap, tun } = ways[0];
  const away = (name, link) => link && !link.connected && `No connection to ${name} ${link.broker}: ${link.error ?? "connecting"}`;
  const troubles = [
    away(uplink ? "the local broker" : "the broker", mqtt),
    away("the uplink", uplink),
    uplink?.budget?.spent && "The uplink's budget is spent, so only urgent messages go.",
    uplink?.receiver === false && "No receiver runs at the far broker, so chunks and batches reach nobody.",
    downlink?.error && `The downlink has no subscription: ${downlink.error}`,
    mqtt?.reload_error && `The rules were not reloaded, and the old ones hold: ${mqtt.reload_error}`,
    store?.error && `The store cannot be written: ${store.error}`,
    pcap?.error && `The capture has stopped: ${pcap.error}`,
    tun?.error,
    ...ways.flatMap(troublesOfWay),
    example?.scheduler_error && `Mix-R has taken over in the example: ${example.scheduler_error}`,
  ].filter(Boolean);
  fill(byId("trouble"), troubles.map((text) => element("li", "", text)));
  byId("trouble").hidden = !troubles.length;
}
