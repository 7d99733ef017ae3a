"""What `serve` prints when it starts and when it ends."""

import shlex
import socket

from switchd.cli.output import print_table, totals_rows, warn
from switchd.core.text import printable
from switchd.daemon.http.access import is_loopback
from switchd.daemon.mqtt.address import bracketed
from switchd.daemon.parts import Parts

EXAMPLE = """'{"weight": 8, "deadline": 3}'"""


def print_banner(parts: Parts, listener: socket.socket) -> None:
    settings = parts.switch.settings
    host, port = listener.getsockname()[:2]
    reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    url = f"http://{bracketed(reachable)}:{port}"
    rate = parts.switch.clock.timetable.rate
    clock = "manual clock" if parts.switch.clock.manual else f"{rate:g} slots/s"
    if settings.link is not None:
        clock += f" on the link {printable(settings.link.name)}"
    everywhere = "" if reachable == host else f" (and every other address: {host})"
    header = ' -H "Authorization: Bearer $SWITCHD_TOKEN"' if settings.token else ""
    lines = [
        f"switchd {settings.name}: {printable(settings.scheduler)}, {clock}, seed {settings.seed}",
        f"HTTP  {url}{everywhere}  live page; also /docs and /metrics",
    ]
    examples = [f"  curl{header} -d {EXAMPLE} {url}/v1/packets"]
    if (bridge := parts.bridge) is not None:
        broker, embedded = bridge.address, settings.mqtt.get_secret_value() == "embedded"
        lines.append(f"MQTT  {broker}{'  (embedded broker)' if embedded else ''}")
        flags = f"-h {broker.host} -p {broker.port}"
        if broker.username:
            flags += ' -u "$MQTT_USER" -P "$MQTT_PASSWORD"'
        if broker.tls:
            ca_file = settings.mqtt_ca_file
            flags += f" --cafile {shlex.quote(str(ca_file))}" if ca_file else " --tls-use-os-certs"
        examples.append(f"  mosquitto_pub {flags} -t {bridge.topics.input} -m {EXAMPLE}")
        examples.append(f"  mosquitto_sub {flags} -t '{bridge.topics.output}/#'")
        if embedded and settings.token:
            warn("the token does not cover the embedded broker, which any local user can reach")
    elif settings.mqtt_rules or settings.mqtt_input:
        warn("MQTT is off, so its rules and inputs do nothing; see --mqtt or SWITCHD_MQTT")
    if not is_loopback(host) and not settings.token:
        warn(f"listening on {host} without --token: anyone who can reach the port controls it")
    print(*lines, "", "Try:", *examples, "", sep="\n", flush=True)


def print_totals(parts: Parts) -> None:
    port = parts.switch.port
    print(f"Stopped at slot {port.slot:,}.")
    print_table(totals_rows(status := parts.status()))
    if (optimum := status["optimum"]) and optimum["weight"]:
        shares = {status["scheduler"]: optimum["share"]}
        shares |= {f"shadow {spec}": shadow["share"] for spec, shadow in status["shadows"].items()}
        listed = ", ".join(f"{printable(name)} {share:.2%}" for name, share in shares.items())
        print(
            "Optimum: "
            f"{'' if optimum['exact'] else 'at least '}{optimum['weight']:,.10g} ({listed})"
        )
    if rejected := sum(parts.switch.rejected.values()):
        print(f"Rejected messages: {rejected:,}")
    if parts.bridge is not None and (lost := sum(parts.bridge.outbox.undelivered.values())):
        print(f"Transmitted, but not confirmed by the broker: {lost:,}")
    if parts.recorder is not None and parts.recorder.error:
        warn(f"the recording lacks its last {parts.recorder.lost:,} lines: {parts.recorder.error}")
