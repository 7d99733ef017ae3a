"""UDP, TUN and TCP fill a byte link in both directions, beside an uplink without a store."""

import operator
import signal
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from itertools import cycle

from benchmarks.soak.checks import (
    MIB,
    STANDSTILL_SECONDS,
    check_clock,
    check_replay,
    limit_files,
    load_schedulers,
    sizes_of,
    wait_to_drain,
    wait_to_reach,
)
from benchmarks.soak.connections import Clients, EchoServer
from benchmarks.soak.datagrams import WAYS, Datagrams, roomy_peer
from benchmarks.soak.traffic import Repeating, Stream, counts_of, total
from tests.gateway.relay import Relay
from tests.gateway.rig import OPEN, rule, with_rules
from tests.ip.network import ip, namespace
from tests.servers import Daemon, Mosquitto, MqttClient, assert_books_balance, clock_reading
from tests.support import wait_for

LINK = {"bandwidth": "40Mbit", "delay": "10ms", "jitter": "5ms", "loss": "0.5%"}
EFFECTS = {"loss_burst": 4, "duplicate": 0.02, "reorder": 0.02, "corrupt": 0.02}
SCHEDULERS = "fq-codel", "fifo", "triage", "edf", "codel", "greedy", "wrr", "plan-edf", "outlook"
RULES = with_rules(rule(weight_per_kb=4, deadline_ms=1500, flow="mqtt"))

BURST, MQTT_MESSAGES, PAUSE_SECONDS = 200, 5, 0.04
MOST_UNREAD = 1000  # A sender waits while the port has this many of its packets to read.
FLOOD = 2500  # More than the kernel keeps for a TUN device.
TCP_CLIENTS = 4
WARM_PACKETS = 500_000  # By then the histories, the largest bounded things, have filled.


def way_of(status, way):
    return status if way == "forward" else status["back"]


class ByteLinkRun:
    def __init__(self, folder, cleanup, packets, fault_seconds):
        def keep(made, end):
            cleanup.callback(getattr(made, end))
            return made

        self.folder, self.fault_seconds = folder, fault_seconds
        settings = f"{OPEN}max_inflight_messages 1000"  # A full window would hold the link down.
        local, far = (keep(Mosquitto(folder, None, settings), "kill") for _ in range(2))
        self.path, self.server = keep(Relay(far.port), "close"), keep(EchoServer(), "close")
        near_end, self.far_end = (cleanup.enter_context(namespace(make=False)) for _ in "ab")
        target = roomy_peer("127.0.0.2")  # No visitor can take its port there while it is closed.
        self.target_address = target.getsockname()
        daemon = Daemon(
            *(f"--{key}={value}" for key, value in LINK.items()),
            *("--udp", f"0={target.text}", "--udp-senders", 32),
            *("--tcp", f"0=127.0.0.1:{self.server.port}", "--netns", f"{near_end},{self.far_end}"),
            *("--mqtt", local.url, "--uplink", self.path.url, "--mqtt-keepalive", 120),
            *("--uplink-window", 32_000, "--shadow", "fifo", "--record", folder / "run.jsonl"),
            env=RULES,
        )
        self.daemon = keep(keep(daemon, "close"), "kill").wait_ready()
        limit_files(daemon, 50 * MIB)
        if packets > WARM_PACKETS:
            load_schedulers(daemon, SCHEDULERS)
        self.first = clock_reading(daemon)
        self.status = self.first.status

        udp_port, tcp_port = (self.status[name]["relays"][0]["port"] for name in ("udp", "tcp"))
        self.datagrams = keep(Datagrams(near_end, self.far_end, target, udp_port), "close")
        self.unheard = Counter()  # Delivered to a closed target, or damaged and discarded.
        self.clients = Clients(tcp_port)
        self.messages = Stream("mqtt", 1000)
        self.device = keep(MqttClient(local.port), "close").client
        cloud = keep(MqttClient(far.port, "plant/#"), "close").client
        cloud.on_message = lambda _, __, message: self.messages.take(message.payload)

        self.sender = Repeating(self.exchange, PAUSE_SECONDS)
        connecting = (Repeating(self.clients.connect_once, 0.05) for _ in range(TCP_CLIENTS))
        self.traffic = [self.sender, *connecting]
        self.bandwidths = cycle(["0bit", "1Mbit", "200Mbit"])
        self.profiles, self.schedulers = cycle(["leo", "3g", "geo", "lte"]), cycle(SCHEDULERS)
        self.faults = [
            self.wire_effects,
            self.uplink_cut,
            self.process_frozen,
            self.profile_changed,
            self.connections_reset,
            self.target_closed,
            self.scheduler_changed,
            self.scenario_played,
            self.uplink_stalled,
            self.bandwidth_changed,
        ]

    def exchange(self):
        self.status = self.daemon.status()
        self.datagrams.receive()
        self.datagrams.send(BURST, lambda *key: self.unread(*key) < MOST_UNREAD)
        if self.unread_messages() < MOST_UNREAD:
            for _ in range(MQTT_MESSAGES):
                self.device.publish("plant/1", self.messages.next(), qos=1)

    def unread(self, name, way):
        counts = self.status[name][way]
        return (
            total(self.datagrams.all_of(name, way), "sent") - counts["received"] - counts["missed"]
        )

    def unread_messages(self):
        flow = self.status["flows"].get("mqtt")
        return self.messages.sent - (flow["received"]["packets"] if flow else 0)

    def hold(self):
        time.sleep(self.fault_seconds)

    def hold_with(self, **changes):
        self.daemon.change(**changes)
        self.hold()
        self.restore_link()

    def restore_link(self):
        back = dict.fromkeys([*LINK, "scheduler"], "same")
        no_effects = dict.fromkeys(EFFECTS, 0)
        self.daemon.change(scenario="none", scheduler="mix-r", back=back, **LINK, **no_effects)

    def wire_effects(self):
        """Keep them on until each has struck in both directions."""

        def strikes():
            wires = (way_of(self.status, way)["wire"] for way in WAYS)
            return [wire[key] for wire in wires for key in ("duplicated", "reordered", "corrupted")]

        with self.link_at_rest():
            self.hear_all()
            before = strikes()
            self.daemon.change(**EFFECTS)
        wait_to_reach(lambda: sum(map(operator.gt, strikes(), before)), len(before))
        self.hold_with(loss="10%")
        with self.link_at_rest():
            for way in WAYS:  # The kernel discards damaged IP packets.
                self.unheard["tun", way] += self.yet_to_hear("tun", way)
                assert self.unheard["tun", way] <= way_of(self.status, way)["wire"]["corrupted"]

    def profile_changed(self):
        self.hold_with(profile=next(self.profiles))

    def scheduler_changed(self):
        self.hold_with(scheduler=next(self.schedulers), back={"scheduler": next(self.schedulers)})

    def bandwidth_changed(self):
        self.hold_with(
            bandwidth=next(self.bandwidths), back={"bandwidth": "2Mbit", "delay": "80ms"}
        )

    def scenario_played(self):
        phases = "lte loss=5%", "down", "64kbit back_bandwidth=5Mbit delay=200ms", "up"
        length = f"{round(1000 * self.fault_seconds / len(phases))}ms"
        self.daemon.change(scenario="; ".join(f"{length} {phase}" for phase in phases))
        self.hold()
        wait_for(lambda: self.daemon.status()["scenario"]["phase"] == len(phases))
        self.restore_link()

    def connections_reset(self):
        with self.clients.expecting_resets():
            wait_for(self.daemon.reset_connections)
            with self.daemon.outage():
                self.hold()
                self.daemon.reset_connections()

    def uplink_cut(self):
        self.path.cut()
        self.hold()
        self.path.restore()
        wait_for(lambda: self.daemon.status()["uplink"]["connected"], STANDSTILL_SECONDS)

    def uplink_stalled(self):
        self.path.stall()
        self.hold()
        self.path.restore()

    def process_frozen(self):
        with self.sender.lock:
            self.daemon.signal(signal.SIGSTOP)
            self.datagrams.send(FLOOD)
            self.hold()
            self.daemon.signal(signal.SIGCONT)

    def target_closed(self):
        with self.link_at_rest():
            self.hear_all()
            self.datagrams.close_target()
        self.hold()
        with self.link_at_rest():
            self.unheard["udp", "forward"] += self.yet_to_hear("udp", "forward")
            self.datagrams.open_target(self.target_address)

    def device_removed(self):
        """It cannot come back, so this fault comes once, at the end."""

        def undelivered():
            self.exchange()
            return self.status["tun"]["forward"]["undelivered"]["device_down"]

        self.settle()
        self.datagrams.has_far_device = False
        ip("-n", self.far_end, "link", "delete", "switchd0")
        wait_to_reach(undelivered, 1)

    @contextmanager
    def link_at_rest(self):
        """Pause the datagrams and the link, with an empty wire, so that `status` stays true."""

        def in_flight():
            self.status = self.daemon.status()
            return sum(way_of(self.status, way)["wire"]["in_flight"] for way in WAYS)

        with self.sender.lock, self.daemon.outage():
            wait_to_drain(in_flight)
            yield

    def yet_to_hear(self, name, way):
        """Count the datagrams that the port says it has delivered, and that have not come."""
        self.datagrams.receive()
        streams = self.datagrams.all_of(name, way)
        heard = total(streams, "arrived") + total(streams, "damaged")
        return self.status[name][way]["delivered"] - self.unheard[name, way] - heard

    def hear_all(self):
        for key in self.datagrams.streams:
            wait_to_drain(partial(self.yet_to_hear, *key))

    def packets(self):
        return sum(way_of(self.status, way)["received"]["packets"] for way in WAYS)

    def check(self):
        status = check_clock(self.daemon, self.first)
        for way in WAYS:
            port, tcp = way_of(status, way), status["tcp"][way]
            assert_books_balance(port)
            assert port["transmitted"]["bytes"] + port["wasted_bytes"] <= port["offered_bytes"]
            assert tcp["received"] == tcp["delivered"] + tcp["waiting"] + tcp["undelivered"]
            for counts in status["udp"][way], status["tun"][way]:
                settled = counts["delivered"] + sum(counts["undelivered"].values())
                assert counts["received"] == settled + counts["waiting"], counts
        return status

    def sizes(self):
        return sizes_of("port", self.daemon) if self.packets() > WARM_PACKETS else {}

    def settle(self):
        """Wait until the port has read all that was sent, and holds nothing."""

        def left():
            self.status = status = self.daemon.status()
            ports = [way_of(status, way) for way in WAYS]
            return (
                sum(self.unread(*key) for key in self.datagrams.streams)
                + self.unread_messages()
                + sum(port["pending"]["packets"] + port["wire"]["in_flight"] for port in ports)
                + status["uplink"]["waiting"]
                + status["tcp"]["connections"]["active"]
                + self.server.tally.counts["open"]
            )

        wait_to_drain(left)

    def check_that_all_flows_again(self):
        def arrivals():
            self.exchange()
            return [stream.arrived for stream in (*self.datagrams.streams.values(), self.messages)]

        before = arrivals()
        wait_to_reach(lambda: sum(map(operator.gt, arrivals(), before)), len(before))
        while self.clients.connect_once() != "whole":
            pass

    def finish(self):
        self.check_that_all_flows_again()
        self.device_removed()
        self.settle()
        self.status = self.check()
        self.hear_all()
        counts = {}
        for way in WAYS:
            counts |= self.match_datagrams(way)
        counts |= {"tcp": self.match_connections(), "uplink": self.match_messages()}
        assert self.daemon.stop() == 0
        counts["outcomes replayed"] = {
            way: check_replay(self.folder / file, way_of(self.status, way))
            for way, file in zip(WAYS, ("run.jsonl", "run.back.jsonl"), strict=True)
        }
        return counts

    def match_datagrams(self, way):
        port, result, streams = way_of(self.status, way), {}, []
        for name in "udp", "tun":
            counts, own = self.status[name][way], self.datagrams.all_of(name, way)
            assert total(own, "sent") == counts["missed"] + counts["received"], (name, way, counts)
            heard = total(own, "arrived") + total(own, "damaged")
            assert heard <= counts["delivered"] and not counts["waiting"], (own, counts)
            result[f"{name} {way}"] = counts_of(own, "sent", "arrived", "damaged") | {
                "missed": counts["missed"],
                "undelivered": sum(counts["undelivered"].values()),
                "discarded by the kernel": counts["delivered"] - heard,
            }
            streams += own
        # The wire counts its effects over all traffic, of which some cannot show them.
        seen = counts_of(streams, "repeated", "damaged")
        seen["steps back"] = sum(self.datagrams.streams[x, way].steps_back for x in ("udp", "tun"))
        for count, effect in zip(
            seen.values(), ("duplicated", "corrupted", "reordered"), strict=True
        ):
            assert count <= port["wire"][effect], (way, seen, port["wire"])
        return result | {f"wire {way}": seen}

    def match_connections(self):
        tcp, ours = self.status["tcp"], self.clients.tally.counts
        assert tcp["connections"]["opened"] == ours["whole"] + ours["vanished"] + ours["reset"], (
            tcp,
            ours,
        )
        assert tcp["connections"]["closed"] >= ours["whole"], (tcp, ours)
        assert tcp["forward"]["waiting"] == tcp["back"]["waiting"] == 0, tcp
        # Each can have only what the one before it passed on.
        passed = [
            ours["bytes sent"],
            *(tcp["forward"][key] for key in ("received", "delivered")),
            self.server.tally.counts["bytes read"],
            *(tcp["back"][key] for key in ("received", "delivered")),
            ours["bytes echoed"],
        ]
        assert passed == sorted(passed, reverse=True), passed
        return {key: ours[key] for key in ("whole", "vanished", "reset", "bytes echoed")}

    def match_messages(self):
        flow, uplink, messages = self.status["flows"]["mqtt"], self.status["uplink"], self.messages
        assert flow["received"]["packets"] == messages.sent
        left = flow["transmitted"]["packets"] - flow["lost"]["packets"]
        assert left == uplink["delivered"] + sum(uplink["undelivered"].values()), (flow, uplink)
        arrived = wait_to_reach(lambda: messages.arrived, uplink["delivered"])
        assert arrived <= uplink["delivered"] + uplink["undelivered"]["unconfirmed"], uplink
        assert messages.repeated <= uplink["resent"] and not messages.damaged + messages.steps_back
        return counts_of([messages], "sent", "arrived", "repeated")

    def logs(self):
        return self.daemon.stderr
