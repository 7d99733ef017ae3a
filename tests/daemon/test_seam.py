"""Envelopes are settled exactly once, and two engines share one clock."""

import asyncio
import signal
from collections import Counter
from contextlib import ExitStack
from random import Random

import pytest

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.daemon import service
from switchd.daemon.engine import control
from switchd.daemon.engine.envelope import Envelope
from switchd.daemon.settings import Settings
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.lab.replay import replay
from tests.daemon.rig import Rig


class Letter(Envelope):
    def __init__(self, held=10, replaces=False, then=None):
        super().__init__(held)
        self.replaces, self.then, self.outcomes = replaces, then, []

    def settle(self, outcome):
        self.outcomes.append(outcome)
        if self.then:
            self.then(outcome)


def offer(inlet, letter, deadline=1000):
    return inlet.offer(letter, 1, "default", 100, deadline=deadline)


@pytest.mark.parametrize("link", [{}, {"bandwidth": "800kbit", "mtu": 40}])
def test_each_envelope_is_settled_once_and_the_outcomes_agree_with_the_books(link):
    wire = {"delay": "20ms", "jitter": "5ms", "loss": "10%"}
    rig = Rig(clock="manual", capacity=20, buffer_bytes=1000, shadow=["edf"], **wire, **link)
    rig.engine.run.delivery.wire.max_packets = 15
    random, letters = Random(1), []

    async def run():
        for _ in range(300):
            for _ in range(random.randrange(6)):
                letter = Letter(random.choice([10] * 9 + [900]), random.random() < 0.2)
                letters.append(letter)
                deadline, stream = random.randrange(40), "state" if letter.replaces else None
                weight = random.randint(1, 9)
                packet = rig.inlet.offer(letter, weight, "a", 100, deadline=deadline, stream=stream)
                if packet and not letter.outcomes and random.random() < 0.05:
                    rig.engine.port.withdraw(packet)
            await rig.player.step(1)

    asyncio.run(run())
    rig.player.shut_down()
    assert {len(letter.outcomes) for letter in letters} == {1}
    seen = Counter((o.kind, o.reason) for letter in letters for o in letter.outcomes)
    status = rig.monitor.status()
    dropped = {reason: tally["packets"] for reason, tally in status["dropped"].items()}
    lost = status["wire"]["lost"]
    assert len(letters) == status["received"]["packets"]
    reasons = ("late", "expired", "overflow", "superseded", "withdrawn")
    assert dict(seen) == {
        ("delivered", None): status["transmitted"]["packets"] - sum(lost.values()),
        ("shutdown", "port"): dropped["shutdown"],
        ("shutdown", "wire"): lost["shutdown"],
        **{("lost", cause): lost[cause] for cause in ("loss", "wire_full")},
        **{("dropped", reason): dropped[reason] for reason in reasons},
    }


def test_what_is_offered_in_answer_to_a_reset_is_refused_and_not_left_in_the_old_run():
    rig, answer = Rig(clock="manual", delay="1s"), Letter()
    offer(rig.inlet, letter := Letter(then=lambda _: offer(rig.inlet, answer)))
    asyncio.run(rig.player.step(1))
    asyncio.run(control.reset(rig.player))
    assert [o.kind for o in letter.outcomes + answer.outcomes] == ["shutdown", "refused"]
    assert offer(rig.inlet, Letter())


def test_a_transport_gets_only_its_own_settings():
    own = Settings(mqtt_port=0, port=1).only(MqttSettings)
    assert (own.mqtt_port, own.model_fields_set) == (0, {"mqtt_port"})
    assert not hasattr(own, "port")


@pytest.mark.parametrize("rate", [1000, 50_000])
@pytest.mark.parametrize(("delay", "slots_apart"), [(0, 1), (10, 11), (10.5, 11)])
@pytest.mark.parametrize("how", ["one step", "single steps", "late timer"])
def test_a_reply_enters_the_other_port_in_the_slot_of_the_delivery(how, delay, slots_apart, rate):
    slot = SECOND // rate
    wire = {"delay": f"{delay * slot / MILLISECOND:g}ms"}
    rig = Rig(
        clock="realtime" if how == "late timer" else "manual", rate=rate, back_loss="0", **wire
    )
    inlets, arrivals = [rig.inlet, rig.controls.back], []

    def send(outcome=None):
        if len(arrivals) < 6:
            arrivals.append(offer(inlets[len(arrivals) % 2], Letter(then=send)).arrival)

    send()
    if how == "late timer":
        rig.sleep(100 * slot)
    else:
        for slots in [100] if how == "one step" else [1] * 100:
            asyncio.run(rig.player.step(slots))
    assert arrivals == [n * slots_apart for n in range(6)]
    assert [(e.port.slot, e.port.transmitted.packets) for e in rig.player.engines] == [(100, 3)] * 2


def test_one_clock_pauses_steps_and_resets_both_engines():
    rig = Rig(back_bandwidth="80kbit")  # 10 ms for each letter.
    back, inlet = rig.player.engines[1], rig.controls.back
    letters = [Letter() for _ in range(3)]
    for letter in letters:
        offer(inlet, letter)
    assert rig.player.time_to_next_work() == MILLISECOND
    rig.sleep(10 * MILLISECOND)
    rig.change(paused=True)
    assert rig.sleep(SECOND) == back.port.slot == 10
    asyncio.run(rig.player.step(10))
    assert rig.engine.port.slot == back.port.slot == 20
    asyncio.run(control.reset(rig.player))
    assert rig.engine.port.slot == back.port.slot == back.port.received.packets == 0
    kinds = Counter(outcome.kind for letter in letters for outcome in letter.outcomes)
    assert kinds == {"delivered": 2, "shutdown": 1}


def test_a_service_plays_drains_and_records_a_second_engine(tmp_path, monkeypatch):
    handlers = {}
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    monkeypatch.setattr(service, "collect_garbage", lambda player: asyncio.Event().wait())
    settings = Settings(port=0, mqtt="off", grace=30, record=tmp_path / "out", back_delay="20ms")
    daemon = service.Service(settings)
    reply = Letter()

    def started(engine, banners):
        request = Letter(then=lambda _: answer_and_stop())
        offer(daemon.controls.inlet, request, 10**6)

    def answer_and_stop():
        offer(daemon.controls.back, reply, 10**6)
        handlers[signal.SIGTERM]()

    with ExitStack() as cleanup:
        asyncio.run(daemon.run(started, cleanup))
    assert [outcome.kind for outcome in reply.outcomes] == ["delivered"]
    for name in ("out", "out.back"):
        result = replay(tmp_path / name, allow_files=False)
        assert (result["matches"], result["complete"], result["outcomes"]) == (True, True, 1)
