"""MQTT input and output, against an aiomqtt client that does nothing else, in the same version."""

import subprocess
import sys
import time

import psutil

from benchmarks.live import batches, running
from benchmarks.load import packets, publish_flood, start_wrk
from benchmarks.offline import PEERS
from tests.servers import Daemon, Mosquitto, Process

VERSIONS = ("3.1.1", "5")
INPUT_MESSAGES, OUTPUT_MESSAGES = 100_000, 40_000
LONGEST_SECONDS = 60


def port_on(broker, version, *arguments):
    return running(Daemon("--mqtt", broker.url, "--mqtt-version", version, *arguments).wait_ready())


def timed(port, begin, progress, count):
    """Wall and CPU seconds for `count`, scaled up if the time ran out first."""
    process = psutil.Process(port.process.pid)
    start, used = time.perf_counter(), sum(process.cpu_times()[:2])
    begin()
    while (done := progress(port.status())) < count:
        if time.perf_counter() > start + LONGEST_SECONDS:
            break
        time.sleep(0.05)
    spent = time.perf_counter() - start, sum(process.cpu_times()[:2]) - used
    return [seconds * count / max(done, 1) for seconds in spent]


def compared(count, ours, peer_output, by_cpu=True):
    wall, cpu = map(float, peer_output.split()[-2:])
    line = (
        f"{count / ours[0]:,.0f} messages/s; bare client {count / wall:,.0f}; {wall / ours[0]:.2f}x"
    )
    return f"{line} ({cpu / ours[1]:.2f}x by CPU time)" if by_cpu else line


def mqtt_input(folder):
    def flood():
        publish_flood(broker.port, "switchd/port0/in/flood", packets(100), INPUT_MESSAGES)

    def received(status):
        return status["flows"]["flood"]["received"]["packets"] if "flood" in status["flows"] else 0

    loads = {"idle": None, "busy with single packets": packets(100), "with batches": batches(500)}
    with running(Mosquitto(folder)) as broker:
        for version in VERSIONS:
            peer = [sys.executable, PEERS / "bare_subscriber.py", broker.port, INPUT_MESSAGES]
            with running(Process([*peer, version], folder)) as bare:
                bare.wait_until(lambda: bare.stdout)
                flood()
                bare.process.wait(120)
            for load, bodies in loads.items():
                with port_on(broker, version) as port:
                    wrk = bodies and start_wrk(port.port, bodies, LONGEST_SECONDS, folder)
                    ours = timed(port, flood, received, INPUT_MESSAGES)
                    if wrk:
                        wrk.kill()
                        wrk.communicate()
                line = compared(INPUT_MESSAGES, ours, bare.stdout, by_cpu=not wrk)
                yield f"MQTT {version}, HTTP {load}: {line}"


def mqtt_output(folder):
    """At QoS 1. Our time includes scheduling the packets, from a buffer that holds them all."""
    count = OUTPUT_MESSAGES
    with running(Mosquitto(folder)) as broker:
        for version in VERSIONS:
            peer = [sys.executable, PEERS / "bare_publisher.py", str(broker.port), str(count)]
            bare = subprocess.check_output([*peer, version], text=True)
            with port_on(broker, version, "--clock", "manual") as port:
                port.send(packets(count, count, 2 * count))
                ours = timed(
                    port,
                    lambda port=port: port.http.post("/v1/clock/step", json={"slots": count}),
                    lambda status: status["mqtt"]["delivered"],
                    count,
                )
            yield f"MQTT {version}: {compared(count, ours, bare)}"


BENCHMARKS = (mqtt_input, mqtt_output)
