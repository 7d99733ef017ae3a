from switchd.daemon.transports.mqtt import turns
from switchd.daemon.transports.mqtt.turns import LONGEST_TURN, SHORTEST_TURN, Turns


def test_work_that_was_cut_short_gets_as_long_as_other_kinds_of_work_took(monkeypatch):
    monkeypatch.setattr(turns, "monotonic", lambda: now)
    monkeypatch.setattr(turns, "_time_in_turns", 0.0)
    now, reading, writing = 0.0, Turns(), Turns()

    def turn(work, after, runs_out=True):
        nonlocal now
        now += after
        with work as stop:
            allowed = round(stop - now, 3)
            now = stop + 1e-9 if runs_out else now
        return allowed

    assert [turn(reading, 5), turn(writing, 0)] == [SHORTEST_TURN] * 2
    for _ in range(3):
        assert [turn(reading, 0.05), turn(writing, 0)] == [0.05, 0.05]
    assert turn(reading, 9, runs_out=False) == LONGEST_TURN
    assert turn(reading, 9) == SHORTEST_TURN
