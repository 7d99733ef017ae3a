"""What is fuzzed. A file is refused with InputError or gives valid packets; a frame never fails."""

import io
import logging
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes

from fuzz import seeds
from switchd import InputError, Trace
from switchd.core.link.timetable import SECOND
from switchd.core.packet import MAX_WEIGHT
from switchd.daemon.transports.mqtt.client.connection import new_properties
from switchd.daemon.transports.mqtt.receiver.assembly import Assembly
from switchd.daemon.transports.mqtt.receiver.books import Books
from switchd.protocol import parcels
from switchd.traffic.bandwidth.reader import read_bandwidth_file
from switchd.traffic.captures.link_types import READERS
from switchd.traffic.classes import Classifier, ip_headers
from switchd.traffic.files import Reading
from switchd.traffic.scenario import parse_scenario
from switchd.traffic.source import source_of

# Readers are loaded when they are first needed, which is too late for atheris to watch them.
for module in (
    "captures.reader",
    "tables.reader",
    "tables.packet_headers",
    "recording",
    "workbook",
):
    import_module(f"switchd.traffic.{module}")

_FOLDER = TemporaryDirectory()
_FILE = Path(_FOLDER.name) / "input"
_CLASSIFIER = Classifier("auto", per_kb=True, inner=True)
_READINGS = (Reading(), Reading(bandwidth=True, size=100, classes="auto", inner=True))
_NAMED = Reading(slot="20ms", columns="time,size")


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: Callable[[], Iterable[bytes]]


def _ignore(message: str) -> None:
    pass


def _frame(data: bytes) -> None:
    for read in (ip_headers, *dict.fromkeys(READERS.values())):
        headers = read(data)
        hash(headers.stream)
        assert 0 < _CLASSIFIER.classify(headers).weight_of(len(data)) <= MAX_WEIGHT


def _file(data: bytes, readings: Iterable[Reading] = _READINGS) -> None:
    for reading in readings:
        try:
            with source_of(io.BytesIO(data)) as source:
                traffic = reading.traffic_in(source, _ignore)
            trace = reading.trace(traffic, _FILE, _ignore)
        except InputError:
            continue
        # A reader's trace skips the checks, so they are made here.
        Trace(trace.arrivals, trace.weights, trace.deadlines, trace.flows, trace.ids, trace.sizes)


def _table(data: bytes) -> None:
    _file(data, (*_READINGS, _NAMED))


def _classes(data: bytes) -> None:
    _FILE.write_bytes(data)
    try:
        classifier = Classifier(_FILE, per_kb=True)
    except InputError:
        return
    assert 0 < classifier.classify(ip_headers(seeds.PACKET)).weight_of(1) <= MAX_WEIGHT


def _bandwidth(data: bytes) -> None:
    _FILE.write_bytes(data)
    with suppress(InputError):
        bandwidth = read_bandwidth_file(_FILE, _ignore)
        assert 0 <= bandwidth.bytes_by(SECOND) <= bandwidth.bytes_by(1000 * SECOND)
        if (time := bandwidth.time_of(5000)) is not None:
            assert bandwidth.bytes_by(time - 1) < 5000 <= bandwidth.bytes_by(time)


def _scenario(data: bytes) -> None:
    try:
        scenario = parse_scenario(data.decode(errors="surrogateescape"))
    except InputError:
        return
    assert all(first.start < second.start for first, second in pairwise(scenario.phases))
    assert parse_scenario(scenario.text) == scenario
    with suppress(InputError):
        scenario.check_fits({"bandwidth": scenario.first_bandwidth}, None)


class _Rows(dict):
    add, delete = dict.__setitem__, dict.__delitem__


def _parcels(data: bytes) -> None:
    """As chunks from two gateways, and as a parcel's content, which a checksum would shield."""
    logging.getLogger(Books.__module__).disabled = True
    try:
        rows = _Rows()
        assembly, contents = Assembly(rows, Books(), 3000, 2000), [zlib.compress(data, 1)]
        for part in data.split(seeds.BETWEEN_CHUNKS):
            assembly.add("a/" if len(part) % 7 else "b/", part)
            assert 0 <= assembly.incomplete_bytes <= 3000
        (again := Assembly(_Rows(), Books(), 3000, 2000)).restore(dict(rows))
        assert again.held() == assembly.held()
        while (parcel := assembly.take()) is not None:
            contents.append(parcel.data())
            assembly.finish(parcel)
        assembly.pass_time(2 * parcels.MAX_KEEP_SECONDS)
        assert assembly.held() == assembly.incomplete_bytes == assembly.complete_bytes == 0
    finally:
        logging.getLogger(Books.__module__).disabled = False
    for content in contents:
        with suppress(parcels.Damaged):
            for message in parcels.unpack(content):
                parcels.check("a/", message)
                assert not {"+", "#", "\0"} & set(message.topic)
                if message.properties:
                    new_properties(PacketTypes.PUBLISH, message.properties.as_dict()).pack()


TARGETS = {
    "frames": Target(_frame, seeds.frames),
    "captures": Target(_file, seeds.captures),
    "tables": Target(_table, seeds.tables),
    "packed": Target(_file, seeds.packed),
    "classes": Target(_classes, seeds.classes),
    "bandwidth": Target(_bandwidth, seeds.bandwidth),
    "scenarios": Target(_scenario, seeds.scenarios),
    "recordings": Target(_file, seeds.recordings),
    "parcels": Target(_parcels, seeds.parcels),
}
