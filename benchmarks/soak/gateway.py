"""A gateway with a store, chunks, batches and a downlink, while it and all around it fail."""

import re
import signal
import threading
import time
from collections import Counter

from benchmarks.soak.checks import MIB, STANDSTILL_SECONDS, sizes_of, wait_to_drain
from benchmarks.soak.traffic import Repeating, Stream, counts_of, total
from tests.gateway.crashes import HOUR, PersistentBroker, patient_client
from tests.gateway.receiving import Receiving
from tests.gateway.relay import Relay
from tests.gateway.rig import rule, with_rules
from tests.servers import Daemon, assert_books_balance, assert_output_is_counted

PREFIX, COMMANDS = "sites/7/", "commands/valve"
BRIEF_MS = 300  # These messages expire in a fault.
# For each topic: the messages in a burst, the most bytes of one, and the keys of its rule.
TOPICS = {
    "plant/alarm": (2, 100, {"weight": 100, "urgent": True}),
    "plant/event": (6, 300, {"weight": 2}),
    "plant/reading": (28, 100, {"batch_ms": 100}),
    "plant/log": (12, 400, {"chunk_bytes": 1000}),
    "plant/photo": (1, 8000, {"chunk_bytes": 1000}),
    "plant/brief": (2, 100, {"deadline_ms": BRIEF_MS}),
    "plant/brief-photo": (1, 3000, {"deadline_ms": BRIEF_MS, "chunk_bytes": 1000}),
    "plant/state": (2, 100, {"latest": True}),
    "plant/batched-state": (2, 100, {"latest": True, "batch_ms": 100}),
}
RULES = [rule(topic, **{"deadline_ms": HOUR} | keys) for topic, (*_, keys) in TOPICS.items()]
COMMANDS_IN_A_BURST, PAUSE_SECONDS = 2, 0.025
MOST_ON_THE_WAY = 2000  # The senders wait while this many that must arrive have not.
# A process that is killed cannot show a leak. So the kills end after the first of these shares of
# the run, and sizes are taken after the second, if that fills the receiver's list of parcels.
KILLS_UNTIL, WARM_FROM, WARM_PACKETS = 0.5, 0.65, 250_000


def subscriber(name, port, topic, on_message):
    client, subscribed = patient_client(name, port, on_message), threading.Event()
    client.on_subscribe = lambda *_: subscribed.set()
    client.subscribe(topic, 1)
    assert subscribed.wait(STANDSTILL_SECONDS)
    return client


class GatewayRun:
    def __init__(self, folder, cleanup, packets, fault_seconds):
        self.folder, self.cleanup = folder, cleanup
        self.goal, self.fault_seconds = packets, fault_seconds
        self.is_long = WARM_FROM * packets >= WARM_PACKETS
        self.streams = {topic: Stream(topic, size) for topic, (_, size, _) in TOPICS.items()}
        self.commands, self.strays = Stream(COMMANDS, 100), []
        self.brief = [self.streams[x["topic"]] for x in RULES if x["deadline_ms"] == BRIEF_MS]
        self.latest = [self.streams[x["topic"]] for x in RULES if x.get("latest")]
        self.sure = [x for x in self.streams.values() if x not in self.brief + self.latest]
        self.sure.append(self.commands)

        self.local, self.far = self.broker("local"), self.broker("far")
        self.path = Relay(self.far.port, delay=0.005)
        cleanup.callback(self.path.close)
        # Each sends again until its broker has acknowledged, so all that is sent is acknowledged.
        self.cloud = subscriber("cloud", self.far.port, f"{PREFIX}plant/#", self.take_message)
        cleanup.callback(self.cloud.loop_stop)
        self.device = subscriber("device", self.local.port, COMMANDS, self.take_command)
        cleanup.callback(self.device.loop_stop)
        self.past_logs, self.kills = "", Counter()
        self.start_receiver()
        self.start_gateway()
        # The promise holds once both sessions are there.
        self.gateway.wait_ready().wait_until(
            lambda: self.gateway.status()["downlink"]["subscribed"]
        )

        self.traffic = [Repeating(self.send, PAUSE_SECONDS)]
        self.faults = [
            self.gateway_killed,
            self.local_broker_restarted,
            self.receiver_killed,
            self.path_cut,
            self.far_broker_restarted,
            self.gateway_killed_with_a_backlog,
            self.path_deaf,
            self.both_frozen,
            self.gateway_stopped,
        ]

    def broker(self, name):
        broker = PersistentBroker(self.folder / name, "max_inflight_messages 100\n")
        self.cleanup.callback(broker.kill)
        return broker

    def start_gateway(self):
        self.gateway = Daemon(
            *("--mqtt", self.local.url, "--uplink", self.path.url, "--uplink-prefix", PREFIX),
            *("--store", self.folder / "gateway", "--downlink", "commands/#", "--rate", 10_000),
            env=with_rules(*RULES),
        )
        self.cleanup.callback(self.gateway.close)
        self.cleanup.callback(self.gateway.kill)

    def start_receiver(self):
        self.receiver = Receiving(self.folder, self.far.url, "--store", self.folder / "receiver")
        self.cleanup.callback(self.receiver.kill)

    def send(self):
        if total(self.sure, "missing") >= MOST_ON_THE_WAY:
            return
        for topic, (count, *_) in TOPICS.items():
            for _ in range(count):
                self.device.publish(topic, self.streams[topic].next(), 1)
        for _ in range(COMMANDS_IN_A_BURST):
            self.cloud.publish(PREFIX + COMMANDS, self.commands.next(), 1)

    def take_message(self, _client, _data, message):
        if stream := self.streams.get(message.topic.removeprefix(PREFIX)):
            stream.take(message.payload)
        else:
            self.strays.append(message.topic)

    def take_command(self, _client, _data, message):
        self.commands.take(message.payload)

    def hold(self):
        time.sleep(self.fault_seconds)

    def end(self, name, child, number):
        """Return whether the process was ended, which late in a long run it is not."""
        if self.is_long and self.packets() > KILLS_UNTIL * self.goal:
            return False
        assert child.stop(number) == (0 if number == signal.SIGTERM else -number)
        self.past_logs += child.stderr
        self.kills[f"{number.name} of the {name}"] += 1
        return True

    def gateway_killed(self):
        if self.end("gateway", self.gateway, signal.SIGKILL):
            self.start_gateway()

    def gateway_stopped(self):
        if self.end("gateway", self.gateway, signal.SIGTERM):
            self.start_gateway()

    def gateway_killed_with_a_backlog(self):
        self.path.cut()
        self.hold()
        self.gateway_killed()
        self.path.restore()

    def receiver_killed(self):
        if self.end("receiver", self.receiver, signal.SIGKILL):
            self.start_receiver()

    def local_broker_restarted(self):
        self.local.restart()

    def far_broker_restarted(self):
        self.far.restart()

    def path_cut(self):
        self.path.cut()
        self.hold()
        self.path.restore()

    def path_deaf(self):
        """What is sent meanwhile is lost, and neither end knows."""
        self.path.swallow()
        self.hold()
        self.path.cut()
        self.path.restore()

    def both_frozen(self):
        for child in self.receiver, self.gateway:
            child.signal(signal.SIGSTOP)
            time.sleep(self.fault_seconds / 2)
            child.signal(signal.SIGCONT)

    def packets(self):
        """Count what has arrived, so that the next fault waits until messages flow again."""
        return total([*self.streams.values(), self.commands], "arrived")

    def check(self):
        assert_books_balance(status := self.gateway.status())
        assert_output_is_counted(status)
        assert status["store"]["error"] is None and self.receiver.process.poll() is None
        assert not self.strays, self.strays
        for stream in *self.streams.values(), self.commands:
            # After a kill, the broker may bring again a message that was dropped before it.
            assert not stream.damaged and not (stream.steps_back and stream in self.sure), stream
        return status

    def sizes(self):
        if not self.is_long or self.packets() < WARM_FROM * self.goal:
            return {}
        sizes = sizes_of("gateway", self.gateway) | sizes_of("receiver", self.receiver)
        for name in "gateway", "receiver":
            files = (self.folder / name).iterdir()
            sizes[name, "MiB on disk"] = sum(file.stat().st_size for file in files) / MIB
        return sizes

    def finish(self):
        def unexplained():
            """Count the messages that have neither arrived nor been counted as dropped."""
            dropped = self.gateway.status()["store"]["dropped"]
            expired = sum(dropped.get(reason, 0) for reason in ("expired", "late", "unconfirmed"))
            return {
                "of those that must arrive": total(self.sure, "missing"),
                "brief": max(0, total(self.brief, "missing") - expired),
                "replaced": max(0, total(self.latest, "missing") - dropped.get("superseded", 0)),
                "newest state": sum(not stream.newest_came_last for stream in self.latest),
            }

        try:
            wait_to_drain(lambda: sum(unexplained().values()))
        except AssertionError:
            streams = "\n".join(map(repr, [*self.streams.values(), self.commands]))
            raise AssertionError(f"lost: {unexplained()}\n{streams}") from None
        wait_to_drain(lambda: self.gateway.status()["store"]["messages"])
        wait_to_drain(lambda: self.gateway.status()["downlink"]["waiting"])
        status = self.check()
        assert not status["pending"]["packets"] + status["uplink"]["waiting"], status
        assert self.gateway.stop() == 0 and self.receiver.stop() == 0
        # A parcel that a killed gateway left unfinished is missed or incomplete, and is made anew.
        assert set(re.findall(r"data from .* is lost, as (\w+)", self.logs())) <= {
            "missing",
            "incomplete",
        }
        return {
            "messages": counts_of(self.streams.values(), "sent", "arrived", "missing", "repeated"),
            "counted as dropped": status["store"]["dropped"],
            "commands": counts_of([self.commands], "sent", "arrived", "repeated"),
            "stops": self.kills,
        }

    def logs(self):
        return self.past_logs + self.receiver.stderr + self.gateway.stderr
