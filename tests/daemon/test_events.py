import json
from itertools import islice

from switchd.daemon.observers import events
from tests.daemon.rig import Rig


def parse(lines):
    lines = (line for line in lines if line.startswith(("event:", "data:")))
    for name, data in zip(lines, lines, strict=True):
        yield name.removeprefix("event: "), json.loads(data.removeprefix("data: "))


def test_a_reader_sees_each_outcome_with_the_payload(serve):
    daemon = serve("--clock", "manual")
    with daemon.http.stream("GET", "/v1/events") as stream:
        body = '[{"weight":9,"deadline":1,"payload":[\n"a\\nb"\n]},{"weight":1,"deadline":1}]'
        daemon.http.post("/v1/packets", content=body)
        daemon.step()
        (first, sent), (second, dropped) = islice(parse(stream.iter_lines()), 2)
    assert (first, sent["weight"], sent["payload"]) == ("transmitted", 9, ["a\nb"])
    assert (second, dropped["weight"], dropped["reason"]) == ("dropped", 1, "expired")
    daemon.wait_until(lambda: daemon.metric("event_readers") == 0)


def test_a_slow_reader_is_told_how_many_it_missed(monkeypatch):
    monkeypatch.setattr(events, "EVENT_BACKLOG_BYTES", 1000)
    rig = Rig()
    reader = rig.monitor.events.join()
    rig.admit([{"weight": 1, "deadline": 0}] * 100)
    *seen, (name, gap) = parse(reader.take().decode().splitlines())
    assert (name, len(seen) + gap["missed"]) == ("gap", 100)
    assert len(seen) < 20
