"""Bursts, duplicates, reordering and corruption, live and offline."""

import asyncio
import csv
import json

import pytest

import switchd
from switchd.core.errors import InputError
from switchd.daemon.engine.envelope import Envelope
from switchd.daemon.observers.recorder import Recorder
from switchd.lab.replay import replay
from tests.daemon.rig import Rig, client_for
from tests.support import run_switchd

EFFECTS = {"loss_burst": "3", "duplicate": "10%", "reorder": "10%", "corrupt": "10%"}
LINK = {"delay": "20ms", "jitter": "5ms", "loss": "10%", **EFFECTS}
PACKETS = [{"weight": 1, "deadline": 1000, "id": str(n)} for n in range(500)]
ALTERED = "duplicated", "reordered", "corrupted"


class Message(Envelope):
    def __init__(self, number, outcomes):
        super().__init__(0)
        self.number, self.outcomes = number, outcomes

    def settle(self, outcome):
        self.outcomes.append((self.number, outcome.kind, outcome.copies))


def step(rig, slots=2000):
    asyncio.run(rig.player.step(slots))


def output_of(rig):
    output = []
    rig.outlet.deliver_to(lambda packet, slot, transit: output.append(int(packet.id)))
    rig.admit(PACKETS)
    step(rig)
    return output


def test_json_packets_come_out_as_counted_and_as_they_do_offline():
    rig = Rig(clock="manual", scheduler="fifo", **LINK)
    output, status = output_of(rig), rig.monitor.status()
    wire, lost = status["wire"], status["lost"]["packets"]
    assert all(wire[how] > 20 for how in ALTERED)
    assert lost == wire["lost"]["loss"] + wire["corrupted"] == 500 - len(set(output))
    assert len(output) - len(set(output)) == wire["duplicated"]
    assert output != sorted(output)
    offline = switchd.compare([(0, 1, 1000)] * 500, ["fifo"], seed=1, slot="1ms", **LINK)
    result = offline["results"][0]
    assert [result[key] for key in ("lost", *ALTERED)] == [lost, *(wire[how] for how in ALTERED)]


def test_messages_are_neither_reordered_nor_doubled_nor_damaged_and_that_is_said(caplog):
    rig, outcomes = Rig(clock="manual", scheduler="fifo", **LINK), []
    for number in range(300):
        rig.inlet.offer(Message(number, outcomes), 1, "mqtt", 1, deadline=1000)
    step(rig)
    delivered = [number for number, kind, _ in outcomes if kind == "delivered"]
    assert delivered == sorted(delivered) and not any(copies for *_, copies in outcomes)
    assert len(outcomes) == 300 == len(delivered) + rig.monitor.status()["lost"]["packets"]
    assert caplog.text.count("--reorder is ignored") == 1
    assert caplog.text.count("--duplicate is ignored") == 1


def test_json_packets_for_an_uplink_keep_their_order_too(caplog):
    rig = Rig(clock="manual", scheduler="fifo", **LINK)
    rig.engine.link.has_uplink = True
    output = output_of(rig)
    assert output == sorted(set(output)) and "--reorder is ignored" in caplog.text


def test_a_run_with_changing_effects_replays_and_a_changed_draw_shows(tmp_path):
    rig = Rig(clock="manual", record=(path := tmp_path / "run.jsonl"), **LINK)
    (recorder := Recorder(rig.engine)).open()
    rig.admit(PACKETS)
    for number in range(100):
        rig.inlet.offer(Message(number, []), 1, "mqtt", 1, deadline=1000)
    step(rig, 300)
    rig.change(duplicate=0.5, corrupt=0.0, loss_burst=0.0)
    step(rig)
    recorder.close()
    result = replay(path, allow_files=False)
    assert result["matches"] and result["lost"] == rig.monitor.status()["lost"]
    path.write_text(path.read_text().replace('"reorder":true', '"corrupt":true', 1))
    assert "altered on the wire" in replay(path, allow_files=False)["mismatch"]


def test_compare_and_a_sweep_count_what_the_wire_did(tmp_path):
    (trace := tmp_path / "t.csv").write_text("arrival,weight,deadline\n" + "0,1,100\n" * 7)
    done = run_switchd("compare", trace, "-s", "fifo", "--slot", "1ms", "--duplicate", "100%")
    assert "On the wire, with fifo: 7 duplicated." in done.stdout
    for effect, counts in (("duplicate", ("7", "0")), ("corrupt", ("0", "7"))):  # One journal.
        grid = f'schedulers = ["fifo"]\ntraces = [{{path = "t.csv"}}]\n{effect} = "100%"'
        (tmp_path / "grid.toml").write_text(grid)
        done = run_switchd("sweep", "grid.toml", cwd=tmp_path)
        (row,) = csv.DictReader((tmp_path / "grid-results.csv").read_text().splitlines())
        assert (row["duplicated"], row["corrupted"]) == counts, done.stderr


def test_effects_are_changed_over_http_and_outlast_a_reset():
    client = client_for(delay="1ms", loss="60%")
    client.patch("/v1/port", json={"duplicate": "100%", "reorder": 0.25, "loss_burst": 4})
    status = client.post("/v1/port/reset").json()
    assert [status[name] for name in EFFECTS] == [4, 1, 0.25, 0]
    for change in ({"loss_burst": 1}, {"loss_burst": 0.5}, {"corrupt": 2}, {"reorder": True}):
        refusal = client.patch("/v1/port", json=change)
        assert (refusal.status_code, refusal.json()["field"]) == (422, *change)
    client.patch("/v1/port", json={"loss": 0})
    client.post(
        "/v1/packets", content=json.dumps(PACKETS[:3]), headers={"content-type": "application/json"}
    )
    client.post("/v1/clock/step", json={"slots": 10})
    assert "switchd_wire_packets_duplicated_total 3.0" in client.get("/metrics").text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reorder": "1%"}, "no delay to skip"),
        ({"loss_burst": "4"}, "there is no loss"),
        (
            {"duplicate": "1%", "carried_by": "tcp", "bandwidth": "1Mbit", "size": 9},
            "once and in order",
        ),
    ],
)
def test_an_effect_that_changes_nothing_draws_a_warning(options, words, caplog):
    with pytest.warns(UserWarning, match=words):
        switchd.simulate([(0, 1, 1)], "fifo", slot="1ms", **options)
    Rig(**options)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "80%", "loss_burst": 2}, "at least 4 packets"),
        ({"loss_burst": "5%"}, "a number of packets"),
        ({"loss_burst": "nan"}, "a number of packets"),
        ({"duplicate": "5"}, "--duplicate: .* percent sign"),
    ],
)
def test_an_effect_that_cannot_be_met_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        switchd.simulate([(0, 1, 1)], "fifo", **options)
