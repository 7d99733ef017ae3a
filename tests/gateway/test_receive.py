"""`switchd receive` at a real broker, fed with chunks that are made by hand."""

import random
import resource
import shutil
import subprocess
import time
import zlib

import pytest

from switchd.daemon.store.database import FILE_NAME
from switchd.daemon.transports.mqtt.receiver.assembly import SPARE_SECONDS, Assembly
from switchd.daemon.transports.mqtt.receiver.books import Books
from switchd.protocol import parcels
from tests.gateway.odd_broker import OddBroker
from tests.gateway.receiving import FIRST_FORMAT, FIRST_STORE, Receiving, chunks, message
from tests.gateway.rig import OPEN
from tests.support import program, run_switchd, wait_for

SEVEN, EIGHT = "sites/7/switchd-packed", "sites/8/switchd-packed"


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def send(sender, topic, parts, **properties):
    for part in parts:
        sender.publish(topic, part, **properties)


def test_the_first_format_is_read(mosquitto, client, receive):
    far = mosquitto()
    cloud, receiver = client(far.port, "sites/7/plant/#", "sites/7/cam/#"), receive(far.url)
    send(cloud, SEVEN, map(bytes.fromhex, FIRST_FORMAT.read_text().split()))
    photo, level, state = sorted(cloud.wait(3), key=lambda m: m.topic)  # QoS 2 takes longer.
    assert [(m.topic, m.payload, m.qos, m.retain) for m in (level, state, photo)] == [
        ("sites/7/plant/1/level", b"7", 0, False),
        ("sites/7/plant/1/state", b"open", 2, True),
        ("sites/7/cam/1", bytes(range(256)), 1, False),
    ]
    said = state.properties
    assert 600 < said.MessageExpiryInterval <= 630 and said.CorrelationData == b"\0\xff"
    assert (said.ContentType, said.ResponseTopic) == ("text/plain", "reply/1")
    assert (said.PayloadFormatIndicator, said.UserProperty) == (1, [("k", "1"), ("k", "ü")])
    assert "cancelled by their gateway: 1" in receiver.summary()


def test_a_store_of_the_first_format_opens(mosquitto, client, receive, tmp_path):
    shutil.copy(FIRST_STORE, tmp_path / FILE_NAME)
    far = mosquitto()
    cloud = client(far.port, "sites/7/plant/#", "sites/7/cam/#")
    receiver = receive(far.url, "--store", tmp_path)
    batch, _, _, last, *_ = map(bytes.fromhex, FIRST_FORMAT.read_text().split())
    send(cloud, SEVEN, [batch, last])
    assert [(m.topic, m.payload) for m in cloud.wait(1)] == [("sites/7/cam/1", bytes(range(256)))]
    assert "published: 1; chunks read: 2; repeated chunks ignored: 1." in receiver.summary()


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_nothing_is_lost_to_kills_with_few_messages_in_flight(mosquitto, client, receive, version):
    far, chance = mosquitto(settings=OPEN + "max_inflight_messages 3"), random.Random(1)
    cloud, sender = client(far.port, "sites/+/data"), client(far.port)
    receiver = receive(far.url, "--mqtt-version", version)
    payloads = [bytes([n]) + noise(chance.choice([10, 20_000]), n) for n in range(30)]
    parts = [part for p in payloads for part in chunks([message("data", p)])]
    kills = chance.sample(range(len(parts)), 3)
    for number, part in enumerate(parts):
        sender.publish(SEVEN, part)
        sender.publish(EIGHT, part)  # The same ids, from another gateway.
        if number in kills:
            receiver.kill()
            receiver = receive(far.url, "--mqtt-version", version)

    def first_copies(topic):
        return list(dict.fromkeys(m.payload for m in cloud.messages if m.topic == topic))

    wait_for(lambda: len(first_copies("sites/7/data") + first_copies("sites/8/data")) == 60)
    assert first_copies("sites/7/data") == first_copies("sites/8/data") == payloads
    assert "Unfinished" not in receiver.summary()


def test_a_stop_keeps_parts_and_the_time_away_counts_against_expiry(mosquitto, client, receive):
    far = mosquitto()
    cloud, receiver = client(far.port, "sites/7/data"), receive(far.url)
    done = chunks([message("data", b"done")])
    first, *rest = chunks([message("data", noise(3000))])
    send(cloud, SEVEN, [first, *done])
    cloud.wait(1)
    assert "stay in the store: 1" in receiver.summary()
    expiring = [message("data", b"%d" % n, MessageExpiryInterval=n) for n in (0, 100)]
    send(cloud, SEVEN, [*done, *reversed(rest), first])
    send(cloud, SEVEN, chunks(expiring, expiry=1), MessageExpiryInterval=7 * 86_400)
    time.sleep(2.1)
    receiver = receive(far.url)
    assert [m.payload for m in cloud.wait(3)] == [b"done", noise(3000), b"100"]
    assert cloud.messages[2].properties.MessageExpiryInterval < 100
    assert "repeated chunks ignored: 2; messages past their expiry: 1" in receiver.summary()


def test_what_is_damaged_or_not_allowed_is_counted_and_stops_nothing(mosquitto, client, receive):
    far = mosquitto()
    cloud, receiver = client(far.port, "#", "$x/#"), receive(far.url)
    resource.prlimit(receiver.process.pid, resource.RLIMIT_DATA, (400 * 10**6,) * 2)
    good = parcels.pack([message("data", noise(100))])
    stream = zlib.compressobj()
    start, megabyte = (
        stream.compress(bytes(10**6)) + stream.flush(zlib.Z_FULL_FLUSH) for _ in "12"
    )
    damaged = [
        b"",
        b"\x01short",
        parcels.Chunk(bytes(8), 2, 2, 0, 0, b"").encode(),
        *chunks(good[:-1]),
        *chunks(good + b"x"),
        *chunks(good[:50] + b"?" + good[51:]),
        *chunks(start + megabyte * 900, 2**20),
        *chunks(zlib.compress(b"\xdd\x00\x7a\x12\x00" + b"\x90" * 8_000_000), 2**20),
        *chunks(zlib.compress(b"\x91" * 100_000), 2**20),
        *chunks([message("data")] * 5000, 2**20),
        *chunks([message("data", bytes(200_000))] * 2, 2**20),
        *chunks([message("data", qos=3)]),
    ]
    topics = ["", "a/#", "+", "a\0", "a\x1b", "\uffff", "a/" * 200, "switchd-packed", "x" * 2000]
    forbidden = [message(topic) for topic in topics]
    forbidden += [message("a", ResponseTopic="#"), message("a", UserProperty=[("k", "\0")])]
    send(cloud, SEVEN, [*damaged, b"\x02" + bytes(30), *chunks(forbidden)])
    send(cloud, "switchd-packed", chunks([message("$x/y")]))
    send(cloud, SEVEN, chunks([message("../8/data"), message("/last")]))
    wait_for(lambda: cloud.messages and cloud.messages[-1].topic.endswith("last"))
    published = [m.topic for m in cloud.messages if not m.topic.endswith("switchd-packed")]
    assert published == ["sites/7/../8/data", "sites/7//last"]
    assert (
        f"parcels discarded: {len(damaged)}; chunks of an unknown format discarded: 1; "
        f"messages discarded as not allowed: {len(forbidden) + 1}."
    ) in receiver.summary()
    assert "no connection" not in receiver.stderr


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_message_that_the_broker_will_not_take_stops_nothing(mosquitto, client, receive, version):
    far = mosquitto(settings=OPEN + "max_packet_size 2000")
    cloud, receiver = client(far.port, "data"), receive(far.url, "--mqtt-version", version)
    batch = [message("data", payload) for payload in (b"1", bytes(3000), b"2")]
    send(cloud, "switchd-packed", chunks(batch))
    wait_for(lambda: cloud.messages and cloud.messages[-1].payload == b"2")
    assert "refused by the broker: 1" in receiver.summary()


def test_only_the_named_prefixes_are_served_and_secrets_come_from_files(
    mosquitto, client, receive, tmp_path
):
    (tmp_path / "acl").write_text("topic readwrite #\nuser receiver\ntopic readwrite #\n")
    (tmp_path / "users").write_text("receiver:secret\n")
    (tmp_path / "password").write_text("secret\n")
    subprocess.run([program("mosquitto_passwd"), "-U", tmp_path / "users"], check=True)
    far = mosquitto(settings=f"{OPEN}password_file {tmp_path}/users\nacl_file {tmp_path}/acl")
    env = {
        "SWITCHD_MQTT": far.url.replace("//", "//receiver@"),
        "SWITCHD_MQTT_PASSWORD_FILE": str(tmp_path / "password"),
    }
    cloud, receiver = (
        client(far.port, "+/+/data", "data"),
        receive(None, "--prefix", "sites/+/", env=env),
    )
    for topic in ("switchd-packed", "other/7/switchd-packed", SEVEN):
        send(cloud, topic, chunks([message("data")]))
    assert cloud.topics(1) == ["sites/7/data"]
    second = run_switchd("receive", env=env | {"XDG_STATE_HOME": str(tmp_path)})
    assert second.returncode == 2 and "in use by another process" in second.stderr
    assert "published: 1; chunks read: 1." in receiver.summary()


def test_reading_pauses_behind_a_backlog_and_goes_on(mosquitto, client, receive):
    far, count = mosquitto(), 40
    receive(far.url).summary()
    cloud = client(far.port, "data")
    for number in range(count):
        send(cloud, "switchd-packed", chunks([message("data", noise(900_000, number))], 2**20))
    receive(far.url)
    assert [m.payload[:8] for m in cloud.wait(count)] == [noise(8, n) for n in range(count)]


def test_what_the_brokers_full_queue_discards_is_noticed(mosquitto, client, receive):
    far = mosquitto(settings=OPEN + "max_queued_messages 5")
    cloud, receiver = client(far.port, "data"), receive(far.url)

    def publish(numbers):
        for n in numbers:
            send(cloud, "switchd-packed", chunks([message("data", b"%d" % n)], id=n.to_bytes(8)))

    publish([3, 5, 4])
    cloud.wait(3)
    assert "never came" not in receiver.summary()
    publish(range(6, 20))
    receiver = receive(far.url)
    cloud.wait(8)
    publish([20])
    assert cloud.numbers(9) == [3, 5, 4, 6, 7, 8, 9, 10, 20]
    assert "parcels that never came: 9" in receiver.summary()


class Rows(dict):
    add, delete = dict.__setitem__, dict.__delitem__


def test_incomplete_parcels_are_bounded_for_each_gateway_in_all_and_in_time():
    rows, books = Rows(), Books()
    assembly = Assembly(rows, books, most_bytes=50_000, most_for_each=20_000)
    first, last = chunks(noise(2000), keep=10_000)
    assembly.add("modest/", first)
    for prefix in ("a/", "b/", "c/"):
        for _ in range(100):
            assembly.add(prefix, chunks(noise(2000))[0])
            assert assembly.incomplete_bytes <= (22_000 if prefix == "a/" else 50_000)
    assert books.total["no_room"] == 301 - assembly.held()
    assembly.pass_time(600 + SPARE_SECONDS + 1)
    assert books.total["no_room"] + books.total["incomplete"] == 300
    assembly.add("modest/", last)
    parcel = assembly.take()
    assert parcel.data() == noise(2000)
    assembly.finish(parcel)
    assert {row.header.kind for row in rows.values()} == {"finished"}


def test_a_topic_that_is_not_utf_8_holds_up_no_other_gateway(tmp_path):
    """A kept session would bring it again on every connection, unless it is acknowledged."""
    [chunk] = chunks([message("a", b"fine")])
    with OddBroker() as broker:
        for number, topic in enumerate((b"\xff/switchd-packed", SEVEN.encode()), 1):
            body = len(topic).to_bytes(2) + topic + number.to_bytes(2) + chunk
            broker.sends += bytes([0x32, len(body)]) + body
        receiver = Receiving(tmp_path, broker.url)
        try:
            wait_for(lambda: broker.payloads("sites/7/a") == [b"fine"])
        finally:
            summary = receiver.summary()
    assert "messages published: 1" in summary and "not UTF-8" in receiver.stderr
