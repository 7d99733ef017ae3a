import json
import subprocess
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection

import pytest

from switchd.core.packet import DROP_REASONS
from switchd.daemon.engine import index
from tests.daemon.rig import client_for
from tests.servers import assert_books_balance, samples, total
from tests.support import program

PACKET = '{"weight": 8, "deadline": 3}'


@pytest.fixture
def client():
    with client_for() as client:
        yield client


def post(client, *packets):
    keys = ("weight", "deadline", "id", "flow")
    body = [dict(zip(keys, packet, strict=False)) for packet in packets]
    return client.post("/v1/packets", json=body)


def step(client, slots=1):
    return client.post("/v1/clock/step", json={"slots": slots}).json()


@pytest.mark.parametrize(
    ("body", "count"),
    [
        (PACKET, 1),
        (f"[{PACKET}, {PACKET}]", 2),
        (f"{PACKET}\r\n\r\n{PACKET}\n", 2),
        ('{\n "weight": 8,\n "deadline": 3.0,\n "payload": {}\n}\n', 1),
        (PACKET.encode("utf-8-sig"), 1),
        (PACKET.encode("utf-16"), 1),
        ("[]", 0),
    ],
)
def test_forms_of_a_body_whatever_its_content_type(client, body, count):
    form = {"content-type": "application/x-www-form-urlencoded"}
    response = client.post("/v1/packets", content=body, headers=form)
    ids = [f"port0-{n + 1}" for n in range(count)]
    assert response.status_code == 202
    assert response.json() == {"slot": 0, "accepted": count, "dropped": 0, "ids": ids}


@pytest.mark.parametrize(
    ("packet", "status", "field", "words"),
    [
        ('{"deadline": 1}', 422, "weight", "required"),
        ('{"weight": 0, "deadline": 1}', 422, "weight", "above 0"),
        ('{"weight": true, "deadline": 1}', 422, "weight", "number"),
        ('{"weight": "8", "deadline": 1}', 422, "weight", "number"),
        ('{"weight": NaN, "deadline": 1}', 400, "weight", "number"),
        ('{"weight": -Infinity, "deadline": 1}', 400, "weight", "number"),
        ('{"weight": 1e999, "deadline": 1}', 422, "weight", "at most"),
        ('{"weight": 1}', 422, "deadline", "exactly one"),
        ('{"weight": 1, "deadline": 1, "deadline_ms": 1}', 422, "deadline", "exactly one"),
        ('{"weight": 1, "deadline": 1.5}', 422, "deadline", "whole"),
        ('{"weight": 1, "deadline": -1}', 422, "deadline", "from 0"),
        ('{"weight": 1, "deadline": 1, "id": 7}', 422, "id", "text"),
        ('{"weight": 1, "deadline": 1, "id": "\\ud800"}', 400, "id", "surrogate"),
        ('{"weight": 1, "deadline": 1, "payload": "\\udc00"}', 400, "payload", "surrogate"),
        ('{"weight": 1, "deadline": 1, "flow": ""}', 422, "flow", "text"),
        ('{"wieght": 1, "deadline": 1}', 422, "wieght", "did you mean 'weight'"),
        ("7", 422, None, "JSON object"),
    ],
)
@pytest.mark.parametrize("batch", ["[{}, {}]", "{}\n{}"])
def test_a_bad_item_is_named_and_nothing_is_admitted(client, batch, packet, status, field, words):
    response = client.post("/v1/packets", content=batch.format(PACKET, packet))
    error = response.json()
    assert (response.status_code, error["field"], error["item"]) == (status, field, 1)
    assert words in error["error"]
    port = client.get("/v1/port").json()
    assert (port["received"]["packets"], port["rejected"]["http"]) == (0, 1)


def test_a_pending_id_is_a_conflict_until_its_packet_has_gone(client):
    post(client, (1, 1, "a"))
    assert post(client, (1, 1, "b"), (1, 1, "a")).status_code == 409
    assert post(client, (1, 1, "c"), (1, 1, "c")).json()["item"] == 1
    assert client.get("/v1/packets/b").status_code == 404
    step(client)
    assert post(client, (1, 1, "a")).status_code == 202


def test_an_assigned_id_avoids_those_that_clients_chose(client):
    post(client, (1, 5, "port0-1"))
    assert post(client, (1, 5), (1, 5, "port0-2")).json()["ids"] == ["port0-3", "port0-2"]


def test_the_life_of_packets():
    with client_for(capacity=3, scheduler="greedy") as client:
        packets = [
            (1, 5, "light"),
            (9, 1, "a/b\nc"),
            (5, 1, "slow"),
            (4, 9, "gone"),
            (7, 0, "late"),
        ]
        assert post(client, *packets).json()["dropped"] == 2
        assert client.get("/v1/packets/gone").json()["state"] == "pending"
        assert client.delete("/v1/packets/gone").status_code == 200
        assert client.delete("/v1/packets/gone").status_code == 409
        assert client.delete("/v1/packets/never").status_code == 404
        sent = {"id": "a/b\nc", "slot": 0, "weight": 9, "flow": "default", "arrival": 0}
        assert step(client, 4) == {"slot": 4, "transmitted": [sent]}
        assert client.get("/v1/packets/a/b%0Ac").json()["state"] == "transmitted"
        reasons = {"light": "overflow", "slow": "expired", "gone": "withdrawn", "late": "late"}
        assert {id: client.get(f"/v1/packets/{id}").json()["reason"] for id in reasons} == reasons
        assert_books_balance(client.get("/v1/port").json())


def test_the_history_is_bounded(client, monkeypatch):
    monkeypatch.setattr(index, "HISTORY_PACKETS", 2)
    post(client, *[(1, 0, id) for id in "abcd"])
    assert [client.get(f"/v1/packets/{id}").status_code for id in "abcd"] == [404, 404, 200, 200]


def test_the_heavier_of_two_urgent_packets_is_sent(client):
    post(client, (1, 1), (9, 1))
    assert step(client)["transmitted"][0]["weight"] == 9


def test_the_decision_is_shown_and_looking_changes_nothing(client):
    def run(look):
        client.post("/v1/port/reset")
        post(client, *[(100 + n, n + 1) for n in range(30)])
        return [(look and client.get("/v1/decision"), step(client))[1] for _ in range(30)]

    assert run(look=True) == run(look=False)
    post(client, (10, 3, "a"), (8, 2, "b"), (4, 1, "c"))
    choices = client.get("/v1/decision").json()["choices"]
    assert [(c["id"], c["deadline"]) for c in choices] == [("a", 3), ("b", 2), ("c", 1)]
    assert [c["probability"] for c in choices] == pytest.approx([0.2, 0.5, 0.3])


def test_a_change_keeps_pending_packets(client):
    post(client, (1, 9, "old"), (9, 1, "heavy"))
    port = client.patch("/v1/port", content='{"scheduler": "fifo", "rate": 50}').json()
    assert (port["scheduler"], port["rate"], port["pending"]["packets"]) == ("fifo", 50, 2)
    assert client.post("/v1/clock/step").json()["transmitted"][0]["id"] == "old"


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"rate": 5, "scheduler": "nope"}, "scheduler"),
        ({"scheduler": "fifo", "rate": 0}, "rate"),
        ({"rate": True}, "rate"),
        ({"pause": True}, "pause"),
    ],
)
def test_a_bad_change_changes_nothing(client, change, field):
    before = client.get("/v1/port").json()
    response = client.patch("/v1/port", json=change)
    assert (response.status_code, response.json()["field"]) == (422, field)
    assert client.get("/v1/port").json() == before


def test_no_file_is_loaded_through_http(client, tmp_path):
    (tmp_path / "x.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert client.patch("/v1/port", json={"scheduler": f"{tmp_path}/x.py:X"}).status_code == 422
    assert not (tmp_path / "ran").exists()


def test_a_running_clock_is_not_stepped():
    with client_for(clock="realtime") as client:
        assert client.post("/v1/clock/step").status_code == 409
        client.patch("/v1/port", json={"paused": True})
        assert step(client, 3)["slot"] == 3


def test_unknown_paths_and_methods_get_the_same_shape(client):
    missing, wrong = client.get("/v2"), client.put("/v1/port")
    assert (missing.status_code, wrong.status_code) == (404, 405)
    assert missing.json().keys() == wrong.json().keys() == {"error", "field", "item"}
    assert (wrong.headers["allow"], client.get("/v1/packets").headers["allow"]) == (
        "GET, PATCH",
        "POST",
    )


@pytest.mark.parametrize("link", [{}, {"bandwidth": "64kbit"}])
def test_the_docs_page_needs_no_internet_and_its_examples_work(link):
    with client_for(**link) as client:
        assert "https://" not in client.get("/docs").text
        schema, tried = client.get("/openapi.json").json(), set()
        for path, operations in schema["paths"].items():
            for method, operation in operations.items():
                for body in operation.get("requestBody", {}).get("content", {}).values():
                    for example in body["examples"].values():
                        answer = client.request(method, path, json=example["value"])
                        assert answer.is_success, answer.text
                        tried.add(path)
    assert tried == {"/v1/packets", "/v1/port", "/v1/clock/step"}
    assert "ValidationError" not in json.dumps(schema)


def test_every_reason_and_ingress_is_there_before_any_traffic(client):
    text = client.get("/metrics").text
    for reason in DROP_REASONS:
        assert total(text, "switchd_packets_dropped_total", reason=reason) == 0
        assert total(text, "switchd_weight_dropped_total", reason=reason) == 0
    for ingress in ("http", "mqtt"):
        assert total(text, "switchd_messages_rejected_total", ingress=ingress) == 0


def test_series_stay_capped_and_add_up_to_the_port(client):
    post(client, *[(n + 1, n % 9, f"id{n}", f'"flow\n{n}\\') for n in range(5000)])
    for n in range(50):
        client.get(f"/unknown/{n}")
    step(client, 4)
    text, port = client.get("/metrics").text, client.get("/v1/port").json()
    series = Counter(key[0].removeprefix("switchd_") for key in samples(text))
    waits = "wait_slots_total", "backlog_packets", "backlog_oldest_age_seconds"
    for name in (*waits, "packets_undelivered_total"):
        assert series.pop(name) == 32 + 2  # With `default` and `other`.
    assert series.total() < 600
    for unit in ("packets", "weight"):
        assert total(text, f"switchd_{unit}_received_total") == port["received"][unit]
        assert total(text, f"switchd_{unit}_transmitted_total") == port["transmitted"][unit]
        expired = total(text, f"switchd_{unit}_dropped_total", reason="expired")
        assert expired == port["dropped"]["expired"][unit]
    assert total(text, "switchd_packets_received_total", flow="other") == 5000 - 32
    assert total(text, "switchd_packet_delay_slots_sum") == 0 + 1 + 2 + 3
    assert total(text, "switchd_buffer_packets") == port["pending"]["packets"]
    subprocess.run([program("promtool"), "check", "metrics"], input=text, text=True, check=True)


def test_a_long_chains_sampled_odds_are_the_real_ones():
    with client_for() as client:
        packets = [{"weight": 1.001**n, "deadline": 1 + n} for n in range(2000)]
        client.post("/v1/packets", json=packets)
        real = {c["id"]: c["probability"] for c in client.get("/v1/decision").json()["choices"]}
        chain = client.get("/v1/buffer").json()["chain"]
        assert [c["probability"] for c in chain] == pytest.approx(
            [real.get(c["id"], 0) for c in chain]
        )
        assert chain[0]["probability"] > chain[-1]["probability"] == 0


def test_an_id_that_a_reset_port_upstream_assigned_again_is_no_conflict(client):
    packet = {"weight": 1, "deadline": 9, "hops": [{"port": "up", "arrival": 0, "slot": 0}]}
    answers = [
        client.post("/v1/packets", json=packet | {"id": id}) for id in ("up-1", "up-1", "a", "a")
    ]
    assert [answer.json().get("ids") for answer in answers] == [["up-1"], ["port0-1"], ["a"], None]


def test_an_offer_of_http_2_and_a_padded_length_do_not_lose_the_body(serve):
    daemon = serve()
    for extra in (
        {"connection": "Upgrade", "upgrade": "h2c"},
        {"content-length": f"{len(PACKET):05000}"},
    ):
        with closing(HTTPConnection("127.0.0.1", daemon.port)) as connection:
            connection.request("POST", "/v1/packets", PACKET, extra)
            assert connection.getresponse().status == 202
