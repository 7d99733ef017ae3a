"""The public surface of the switchd that Python finds, as lines of text.

To add a release: `python -m tests.release.surface > tests/release/VERSION.txt`. Those files are
never edited, and later releases must still print each of their lines.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import httpx
import paho.mqtt.client as paho
import typer
from prometheus_client.parser import text_string_to_metric_families

import switchd
from switchd import testing
from switchd.cli.main import build_app
from switchd.daemon.settings import Settings
from switchd.daemon.transports.http.models import Change
from switchd.lab.sweep.grid import Grid
from switchd.protocol.rules import Rule
from switchd.traffic.classes.rules import ClassFile, TrafficClass
from switchd.traffic.profiles import PROFILES

SWITCHD = [sys.executable, "-m", "switchd"]
RULE = '[[mqtt_rules]]\ntopic = "plant/#"\nweight = 1\ndeadline_ms = 50\nflow = "f"\n'
GRID = 'schedulers = ["fifo"]\nworkloads = ["mix"]\nslots = 20\n'


def parameters(name, function):
    """A caller depends on each parameter's name, place and default, and on which are required."""
    listed = inspect.signature(function).parameters.values()
    for place, p in enumerate(listed):
        yield f"python {name}({p.name})"
        if p.kind is not p.KEYWORD_ONLY:
            yield f"python {name}({p.name}) is in place {place}"
        if p.default is not p.empty:
            yield f"python {name}({p.name}) defaults to {p.default!r}"
    required = [p.name for p in listed if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"python {name} requires ({', '.join(required)})"


def members(name, thing):
    inherited = {*dir(tuple), *dir(Exception)}
    for key in (key for key in dir(thing) if key[0] != "_" and key not in inherited):
        yield f"python {name}.{key}"
        if inspect.isfunction(method := getattr(type(thing), key, None)):
            yield from parameters(f"{name}.{key}", method)


def python():
    for name in switchd.__all__:
        yield f"python {name}"
        thing = getattr(switchd, name)
        if callable(thing) and not name.endswith("Error") and name != "Buffer":
            yield from parameters(name, thing)
    port = switchd.Port(planner := switchd.PlanScheduler())
    packet = port.admit(1, 1)
    plan = planner.plan(port.buffer)
    things = [port, packet, port.buffer, planner, plan, port.received, switchd.Scheduler()]
    things += [switchd.simulate([]), switchd.generate(slots=1), switchd.CollectingItems("fifo")]
    for thing in things:
        yield from members(type(thing).__name__, thing)
    yield from members("flows[…]", port.flows["default"])
    yield from (f"python testing.{name}" for name in testing.__all__)
    yield from parameters("testing.serve", testing.serve)
    with testing.serve(bandwidth="8kbit", clock="manual", udp=["0=127.0.0.1:9"]) as running:
        yield from members("RunningPort", running)
        yield from members("Relay", running.udp("127.0.0.1:10"))
        running.send(weight=1, deadline=1, size=1)
        yield from keys("GET port on bytes", running.status())
        yield from metrics(running.http)


def flags():
    for name, command in typer.main.get_command(build_app()).commands.items():
        for p in command.params:
            if p.param_type_name == "argument":
                yield f"flag {name} takes an argument"
                continue
            kind = "alone" if p.is_flag else "many values" if p.multiple else "a value"
            yield from (f"flag {name} {flag}: {kind}" for flag in (*p.opts, *p.secondary_opts))
            if p.default is not None:
                yield f"flag {name} {p.opts[0]} defaults to {p.default}"


def keys(place, value):
    if isinstance(value, list):
        for item in value:
            yield from keys(f"{place}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"json {place}.{key}"
            yield from keys(f"{place}.{key}", item)


def run(folder, *arguments):
    return subprocess.check_output([*SWITCHD, *arguments], cwd=folder, stderr=subprocess.DEVNULL)


def commands(folder):
    Path(folder, "grid.toml").write_text(GRID)
    for command in (
        "compare trace.csv -s mix-r --runs 2 --per-flow",
        "adversary golden --steps 10",
        "schedulers",
        "replay run.jsonl",
        "sweep grid.toml --jobs 1",
        "provision trace.csv -s fifo --size 9 --slot 1ms --each-flow",
    ):
        name = command.split()[0]
        result = json.loads(run(folder, *command.split(), "--format", "json"))
        yield from keys(name, result)
        header = (
            run(folder, *command.replace("--per-flow", "").split(), "--format", "csv")
            .decode()
            .splitlines()[0]
        )
        yield from (f"csv {name} {column}" for column in header.split(","))
        for rule in result if name == "schedulers" else ():
            yield f"scheduler {rule['name']}"
            yield from (f"scheduler {rule['name']}:{k}={v}" for k, v in rule["options"].items())


def routes(http):
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        yield from (f"route {method.upper()} {path}" for method in methods)
    packets = [{"weight": 1, "deadline": 1, "id": id, "payload": 1, "hops": []} for id in "abc"]
    for method, path, body in (
        ("POST", "packets", [*packets, {"weight": 2, "deadline_ms": 9, "flow": "f"}]),
        ("POST", "packets", {"wieght": 1}),
        ("GET", "decision", None),
        ("GET", "buffer", None),
        ("DELETE", "packets/a", None),
        ("POST", "clock/step", {"slots": 60}),
        ("GET", "packets/b", None),
        ("PATCH", "port", {"scheduler": "edf", "rate": 5, "paused": False}),
        ("GET", "port", None),
        ("GET", "schedulers", None),
    ):
        yield from keys(f"{method} {path}", http.request(method, f"/v1/{path}", json=body).json())
    yield from metrics(http)


def metrics(http):
    for family in text_string_to_metric_families(http.get("/metrics").text):
        for sample in family.samples if family.name.startswith("switchd") else ():
            yield f"metric {family.type} {sample.name}{{{','.join(sorted(sample.labels))}}}"
            if reason := sample.labels.get("reason") or sample.labels.get("ingress"):
                yield f"metric {sample.name} has {reason}"


def file_keys():
    """Yield the keys that users write in files and requests, and each profile's figures."""
    files = {"config": Settings, "rule": Rule, "grid": Grid, "PATCH port": Change}
    for name, model in (files | {"classes": ClassFile, "class": TrafficClass}).items():
        yield from (f"key {name} {key}" for key in model.model_fields if key != "helper_key")
    for name, p in PROFILES.items():
        yield f"profile {name} {p.bandwidth} {p.back_bandwidth} {p.delay}"


def both_ways(folder):
    relays = {"tcp": ["0=127.0.0.1:9"], "udp": ["0=127.0.0.1:9"], "pcap": Path(folder, "link.pcap")}
    with testing.serve(profile="lte", scenario="9s 1Mbit", clock="manual", **relays) as running:
        yield from keys("GET port both ways", running.status())
        yield from keys("DELETE connections", running.http.delete("/v1/connections").json())
        yield from metrics(running.http)


def gateway(folder):
    """Yield a gateway's status and metrics, and what it sends to the far broker."""
    rule = {"weight": 1, "deadline_ms": 60_000, "flow": "f"}
    rules = [{"topic": "a", "batch_ms": 1} | rule, {"topic": "b", "chunk_bytes": 500} | rule]
    options = {"store": Path(folder, "store"), "mqtt_rules": rules, "downlink": ["command"]}
    options |= {"uplink_prefix": "site/", "uplink_status": "status", "uplink_budget": "1MB/day"}
    with ExitStack() as stack:
        far = stack.enter_context(testing.serve(mqtt="embedded", name="far"))
        _, heard = listen(stack, far.mqtt_url.rpartition(":")[2], "site/#")
        near = stack.enter_context(testing.serve(mqtt="embedded", uplink=far.mqtt_url, **options))
        device, _ = listen(stack, near.mqtt_url.rpartition(":")[2], "command")
        device.publish("a", "x", qos=1)
        device.publish("b", bytes(1000), qos=1)
        near.wait_for_packet(count=2, arrived=True, timeout=60)
        wait_for(lambda: len(heard) >= 2)
        yield from keys("GET port of a gateway", near.status())
        yield from keys("site/status", json.loads(heard["site/status"]))
        yield from metrics(near.http)
        yield from (f"topic {topic}" for topic in heard)


def listen(stack, port, topics):
    """Return a subscribed client, and the first message that it has heard on each topic."""
    client, heard, acknowledged = paho.Client(paho.CallbackAPIVersion.VERSION2, "surface"), {}, []
    client.on_message = lambda _, __, message: heard.setdefault(message.topic, message.payload)
    client.on_subscribe = lambda *_: acknowledged.append(True)
    client.connect("127.0.0.1", int(port))
    client.subscribe(topics)
    client.loop_start()
    stack.callback(client.disconnect)  # That ends its thread too.
    wait_for(lambda: acknowledged)
    return client, heard


def wait_for(condition):
    end = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < end
        time.sleep(0.02)
    return result


def daemon(folder):
    Path(folder, "port.toml").write_text(RULE)
    options = "--config port.toml --port 0 --mqtt-port 0 --clock manual --seed 1 --shadow fifo"
    options += " --record run.jsonl --mqtt-drop-notices -s fifo"
    with ExitStack() as stack:
        output = stack.enter_context((banner := Path(folder, "banner")).open("w"))
        process = subprocess.Popen([*SWITCHD, "serve", *options.split()], cwd=folder, stdout=output)
        stack.callback(process.wait)
        stack.callback(process.terminate)
        found = wait_for(lambda: re.search(r"HTTP +(\S+).*\nMQTT +\S+:(\d+)", banner.read_text()))
        http = stack.enter_context(httpx.Client(base_url=found[1], trust_env=False, timeout=60))
        wait_for(lambda: http.get("/readyz").is_success)
        client, heard = listen(stack, found[2], "switchd/#")
        client.publish("plant/1", "x")
        client.publish("switchd/port0/in", "{}")
        wait_for(lambda: "switchd/port0/errors" in heard)
        yield from routes(http)
        wait_for(lambda: len(heard) >= 7)
        for topic, payload in heard.items():
            yield f"topic {topic}"
            yield from keys(topic, json.loads(payload) if payload.startswith(b"{") else None)
        run(folder, "generate", "mix", "--slots", "20", "-o", "trace.csv")
        feed = run(folder, "feed", "trace.csv", "--to", found[1], "--format", "json")
        yield from keys("feed", json.loads(feed) | {"port": None})


def surface():
    with tempfile.TemporaryDirectory() as folder:
        parts = python(), flags(), file_keys(), daemon(folder), commands(folder)
        return {*chain(*parts, both_ways(folder), gateway(folder))}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
