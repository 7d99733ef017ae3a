import socket
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.daemon.rig import client_for
from tests.servers import assert_books_balance
from tests.support import program
from tests.traffic.damage import damage

PACKET = (
    '{"weight": 1.5, "deadline_ms": 3, "id": "a\\u00e9", "flow": "f", "payload": {"k": [1, "x"]}}'
)
HOPPED = '{"weight": 2, "deadline": 3, "hops": [{"port": "p", "arrival": 1, "slot": 2}]}'
BODIES = [
    *(("POST", "/v1/packets", b) for b in (PACKET, f"[{HOPPED},{PACKET}]", f"{PACKET}\n{HOPPED}")),
    (
        "PATCH",
        "/v1/port",
        '{"scheduler": "guarded:inner=(edf-alpha:alpha=2)", "rate": 5.5, "paused": true}',
    ),
    ("POST", "/v1/clock/step", '{"slots": 3}'),
]


@pytest.fixture(scope="module")
def client():
    with client_for() as client:
        yield client


def check(client, method, path, body):
    before = client.get("/v1/port").json()
    response = client.request(method, path, content=body)
    after = client.get("/v1/port").json()
    assert_books_balance(after)
    if not response.is_success:
        assert response.is_client_error and response.json().keys() == {"error", "field", "item"}
        assert after | {"rejected": 0} == before | {"rejected": 0}
    return response


@settings(max_examples=500)
@given(st.sampled_from(BODIES), st.data())
def test_a_damaged_body_is_taken_whole_or_changes_nothing(client, request_, data):
    method, path, body = request_
    check(client, method, path, damage(body, data))


@pytest.mark.parametrize(
    "value",
    ["NaN", "1e999", "9" * 5000, '"\\ud800"', "[" * 5000, "[]", '"\xff"'],
    ids=lambda v: v[:8],
)
@pytest.mark.parametrize(
    "form", ['{"rate": %s}', '{"scheduler": %s}', '{"slots": %s}', "{%s: 1}", "[%s]"]
)
def test_bad_values_in_control_requests(client, form, value):
    for method, path in (("PATCH", "/v1/port"), ("POST", "/v1/clock/step")):
        assert check(client, method, path, (form % value).encode("latin-1")).is_client_error


@pytest.mark.slow
def test_schemathesis_finds_the_schema_true(serve, tmp_path):
    daemon = serve("--clock", "manual", "--token", "sesame")
    command = [
        *(
            program("schemathesis"),
            "run",
            f"{daemon.url}/openapi.json",
            "--header",
            "Authorization: Bearer sesame",
        ),
        *("--exclude-path", "/v1/events", "--generation-deterministic", "--max-examples", "30"),
        *("--phases", "examples,coverage,fuzzing", "--checks", "all"),
        # A schema cannot say which schedulers exist, and a withdrawn packet stays in the history.
        *("--exclude-checks", "positive_data_acceptance,use_after_free"),
    ]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-6000:]
    assert daemon.stop() == 0 and "Traceback" not in daemon.stderr


def test_an_offer_of_http2_is_ignored_wherever_the_request_is_cut(switchd_port):
    port = switchd_port(clock="manual")
    body = b'{"weight": 1, "deadline": 1, "payload": "\\nupgrade: no"}'
    request = (
        b"POST /v1/packets HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n"
        b"Host: localhost\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body)
    )
    with socket.create_connection(("127.0.0.1", port.http.base_url.port), 30) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for cut in range(1, len(request)):
            client.sendall(request[:cut])
            port.http.get("/healthz")  # By now the first part has been read.
            client.sendall(request[cut:])
            assert client.recv(1000).startswith(b"HTTP/1.1 202")
    assert port.status()["received"]["packets"] == len(request) - 1
