"""The live page, in headless Chromium, against the real daemon."""

import signal
import socket
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from switchd.testing.process import serve_command
from tests.servers import Daemon
from tests.support import free_port, program

HOSTILE = "<img src=x onerror=alert(1)>"
CHAIN = [{"weight": w, "deadline": d, "id": f"p{w}"} for w, d in [(10, 3), (8, 2), (4, 1)]]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser(request):
    """One for all tests here. While it is open, this thread can run no other event loop."""
    if request.config.getoption("--quick"):
        pytest.skip("not quick")
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def slots(shared_daemon):
    """A slot link with the demo's traffic, which comes only when the clock is stepped."""
    return shared_daemon("--demo", "--shadow", "fifo")


@pytest.fixture
def byte_link(shared_daemon):
    """A link that sends one byte a millisecond."""
    daemon = shared_daemon("--bandwidth", "8kbit", "--shadow", "fifo")
    daemon.change(bandwidth="8kbit")
    return daemon


@pytest.fixture(scope="module")
def shared_daemon():
    daemons = {}

    def get(*arguments):
        if arguments not in daemons:
            daemons[arguments] = Daemon("--clock", "manual", *arguments)
        daemon = daemons[arguments]
        daemon.change(scheduler="mix-r", paused=False, up=True, delay="0ms", loss=0)
        daemon.reset()
        return daemon

    yield get
    for daemon in daemons.values():
        daemon.kill()
        daemon.close()


def painted(page, canvas):
    """How many different colours the canvas has."""
    return page.evaluate(
        """id => { const c = document.getElementById(id);
        const pixels = c.getContext("2d").getImageData(0, 0, c.width, c.height);
        return new Set(new Uint32Array(pixels.data.buffer)).size }""",
        canvas,
    )


def expect_flow(scope, name, **cells):
    row = scope.locator(".delivery tbody tr", has_text=name)
    for heading, text in cells.items():
        expect(row.locator(f"[data-heading='{heading.replace('_', ' ')}' i]")).to_have_text(text)


def expect_facts(page, title, **facts):
    card = page.locator(f"#parts section:has(h2:text-is('{title}'))")
    for term, text in facts.items():
        expect(card.locator(f"dt:text-is('{term.replace('_', ' ')}') + dd")).to_have_text(text)


def fits(page, width):
    page.set_viewport_size({"width": width, "height": 700})
    return page.evaluate("document.documentElement.scrollWidth") <= width


def test_it_shows_mix_rs_odds_and_keeps_names_as_text(page, slots):
    slots.send([CHAIN[0] | {"id": HOSTILE, "flow": HOSTILE}, *CHAIN[1:]])
    page.goto(slots.url)
    expect(page.locator("#choices td:last-child")).to_have_text(["20%", "50%", "30%"])
    expect(page.locator("#choices td:first-child")).to_have_text(["h₁", "h₂", "h₃"])
    expect(page.locator("#choices td").nth(1)).to_have_text(HOSTILE)
    expect(page.locator(".delivery")).to_contain_text(HOSTILE)
    expect(page.locator("#flows")).to_contain_text(HOSTILE)
    assert page.locator("img").count() == 0 and painted(page, "buffer") > 10
    for unused in ("#conditions", "#parts", "#direction", "#trouble", "#density-heading"):
        expect(page.locator(unused)).to_be_hidden()


@pytest.mark.slow
def test_scores_are_marked_as_mixed_once_the_scheduler_has_changed(page, slots):
    slots.change(scheduler="edf")  # Before any packet, so Mix-R has had no part.
    slots.step(200)
    page.goto(slots.url)
    status = slots.status()
    live, shadow = status["optimum"]["share"], status["shadows"]["fifo"]["share"]
    expect(page.locator(".shares tr.live td")).to_have_text(["edf (live)", "", f"{live:.1%}"])
    expect(page.locator(".shares tr", has_text="fifo")).to_contain_text(f"{shadow:.1%}")
    expect(page.locator(".caveat")).to_be_hidden()
    slots.change(scheduler="fifo")
    page.reload()
    expect(page.locator(".shares tr.live")).to_contain_text("edf, then fifo (live)")
    expect(page.locator(".caveat")).to_contain_text("a mixture")
    slots.reset()
    expect(page.locator(".shares tr.live td").first).to_have_text("fifo (live)")
    expect(page.locator(".caveat")).to_be_hidden()


@pytest.mark.slow
def test_a_byte_link_is_shown_in_its_units_and_can_be_changed(page, byte_link):
    byte_link.change(delay="20ms")
    byte_link.send([{"deadline_ms": ms} for ms in (100, 150)], weight=1, size=100, flow="alarm")
    byte_link.step(ms=200)
    page.goto(byte_link.url)
    expect_flow(page, "alarm", arrived="50.0%", late="1", lost="1", mean_wait="99 ms")
    expect_flow(page, "alarm", offered="8 kbit/s", sent="4 kbit/s")
    expect(page.locator(".headline")).to_have_text("50.0% of 2 packets arrived, 0.0% in time")
    expect(page.locator(".shares tr.live")).to_contain_text("66.7%")
    assert "guarded" not in page.locator("#scheduler").inner_text()
    page.fill("#bandwidth", "64000")
    page.keyboard.press("Enter")
    expect(page.locator("#control-result")).to_contain_text("needs a unit")
    page.fill("#bandwidth", "64kbit")
    page.keyboard.press("Enter")
    expect(page.locator(".link")).to_have_text("Link 64 kbit/s, 20 ms delay")
    page.click("#outage")
    expect(page.locator(".link")).to_contain_text("down on request")
    page.click("#inject button")
    expect_flow(page, "by-hand", waiting="1")
    page.click("#step")
    expect(page.locator("#control-result")).to_contain_text("sent nothing, since the link is down")
    page.click("text=Bring link up")
    page.click("#step")
    expect(page.locator("#control-result")).to_contain_text("At 214 ms the link had sent port0-3")


@pytest.mark.slow
def test_the_next_pick_has_the_packet_on_the_link_and_the_density(page, byte_link):
    byte_link.send(id="first", weight=1, size=100, deadline_ms=1000)
    byte_link.step(ms=10)
    heavy, dense = {"weight": 9, "size": 900}, {"weight": 2, "size": 50}
    byte_link.send([heavy | {"id": "heavy"}, dense | {"id": "dense"}], deadline_ms=1500)
    page.goto(byte_link.url)
    cells = ["", "first", "default", "1", "10", "990 ms", "on the link"]
    expect(page.locator("#on-link td")).to_have_text(cells)
    cells = ["h₁", "dense", "default", "2", "40", "1,500 ms", "100%"]
    expect(page.locator("#choices td")).to_have_text(cells)
    for id in ("first", "dense"):
        page.click("#step")
        expect(page.locator("#control-result")).to_contain_text(f"had sent {id} of default")


@pytest.mark.slow
def test_step_crosses_a_scenarios_outage_and_an_unused_way_back_is_hidden(page, byte_link, cleanup):
    byte_link.change(scenario="5s down; 1s up")
    cleanup.callback(byte_link.change, scenario="none")
    byte_link.send(id="patient", weight=1, size=100, deadline_ms=6000)
    page.goto(byte_link.url)
    expect(page.locator(".link")).to_have_text(["Link down by the scenario"])
    page.dblclick("#step")
    expect(page.locator("#control-result")).to_contain_text("At 5.1 s the link had sent patient")


@pytest.mark.slow
def test_waiting_packets_count_and_only_all_is_100_percent(page, byte_link):
    byte_link.send([{}] * 5002, weight=1, size=1, deadline_ms=60_000, flow="many")
    byte_link.step(ms=1)
    page.goto(byte_link.url)
    expect_flow(page, "many", arrived="0.020%", waiting="5,001", oldest="1 ms")
    byte_link.step(ms=4999)
    expect_flow(page, "many", arrived="99.9%", waiting="2", oldest="5 s")
    byte_link.step(ms=2)
    expect_flow(page, "many", arrived="100.0%", waiting="0", oldest="–")


@pytest.mark.slow
def test_every_flow_is_listed_in_full_and_those_that_starve_come_first(page, byte_link):
    names = [f"sensors/building-a/floor-2/room-{n}/temperature" for n in range(1, 21)]
    packets = [{"flow": name, "weight": 20 - n} for n, name in enumerate(names)]
    byte_link.send(packets, size=10, deadline_ms=180)
    byte_link.step(ms=200)
    page.goto(byte_link.url)
    keys = page.locator(".delivery .key")
    expect(keys).to_have_text(names[18:] + names[:18])
    for width in (1280, 390):
        assert fits(page, width)
        assert keys.evaluate_all(
            "keys => keys.every(k => k.scrollWidth <= k.parentNode.clientWidth)"
        )


@pytest.mark.parametrize("link", ["slots", "byte_link"])
@pytest.mark.slow
def test_the_example_does_what_it_says_whatever_the_port_is_doing(page, link, request):
    daemon = request.getfixturevalue(link)
    daemon.change(scheduler="greedy", up=False)
    daemon.send(weight=1, deadline=10**6, payload=1, id="precious")
    before = daemon.status()
    page.goto(daemon.url)
    page.click("#example")
    expect_flow(page, "example", waiting="5")
    for id in "edc":
        page.click("#example-step")
        expect(page.locator("#just-sent td").nth(1)).to_have_text(id)
    expect(page.locator("#example-result")).to_contain_text("weight 24 was sent, of the 24")
    expect(page.locator(".headline")).to_have_text("60.0% of 5 packets arrived")
    expect(page.locator("#example-step")).to_be_disabled()
    page.click("#example-leave")
    expect(page.locator(".link")).to_contain_text("down on request")
    assert daemon.status() == before


@pytest.mark.slow
def test_reset_needs_an_answer_and_nothing_of_the_old_run_stays(page, slots):
    slots.change(scheduler="fq-codel:target_ms=7")
    slots.send([{"flow": f"old{n}"} for n in range(7)], weight=1, deadline=9)
    page.goto(slots.url)
    expect(page.locator("#flows")).to_contain_text("old5")
    page.dblclick("#reset")
    expect(page.locator("#confirm")).to_contain_text("7 pending packets will be dropped")
    page.dispatch_event("#confirm-reset", "click", {"detail": 2})  # Had it opened under the mouse.
    page.keyboard.press("Escape")
    page.locator("#reset").press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator("#confirm")).to_be_hidden()
    page.click("#inject button")
    expect(page.locator("#inject-result")).to_have_text("Admitted 1.")
    assert slots.status()["pending"]["packets"] == 8
    slots.change(scheduler="edf")
    page.click("#reset")
    page.click("#confirm-reset")
    expect(page.locator("#control-result")).to_have_text("The run has started again.")
    expect(page.locator(".headline")).to_have_text("No packet has come yet.")
    expect(page.locator("#inject-result")).to_be_empty()
    expect(page.locator("#scheduler")).not_to_contain_text("target_ms=7")
    slots.reset()
    slots.send(weight=1, deadline=9, flow="new")
    expect(page.locator("#flows")).to_have_text("new")
    expect(page.locator("#control-result")).to_be_empty()


@pytest.mark.slow
def test_everything_works_by_keyboard(page, serve):
    daemon = serve()
    page.goto(daemon.url)
    expect(page.locator("#state")).to_have_text("running")

    def tab_to(selector):
        for _ in range(60):
            if page.locator(f"{selector}:focus").count():
                return page.keyboard
            page.keyboard.press("Tab")
        pytest.fail(f"Tab never reaches {selector}")

    tab_to("#pause").press("Enter")
    expect(page.locator("#state")).to_have_text("paused")
    tab_to("#rate").type("25\n")
    tab_to("#scheduler").press("ArrowDown")
    tab_to("[name=weight]").type("0\n")
    expect(page.locator("#inject-result")).to_contain_text("weight must be a number above 0")
    expect(page.locator("#scheduler-label")).to_have_text("Not set yet")
    assert daemon.status()["scheduler"] == "mix-r"
    page.keyboard.type(".5\n")
    expect_flow(page, "by-hand", waiting="1")
    tab_to("#scheduler-form button").press("Enter")
    tab_to("#step").press("Space")
    expect(page.locator("#control-result")).to_contain_text("sent port0-1 of by-hand, weight 0.5")
    status = daemon.status()
    assert (status["rate"], status["scheduler"], status["paused"]) == (25, "fifo", True)


@pytest.mark.slow
def test_it_asks_for_the_token_and_follows_a_restart(page, serve):
    command = [*serve_command(), "--token", "sesame", "--port", free_port()]
    daemon = serve(command=command)
    page.goto(daemon.url)
    expect(page.locator("#token")).to_be_focused()
    assert daemon.http.get("/page/state").status_code == 401
    assert daemon.http.post("/page/example").status_code == 401
    page.keyboard.type("wröng€\n")
    expect(page.locator("#login-result")).to_have_text("That token was refused.")
    page.keyboard.type("sesame\n")
    page.click("#inject button")
    expect(page.locator("#flows")).to_have_text("by-hand")
    expect(page.locator("#scheduler")).to_contain_text("guarded")
    daemon.signal(signal.SIGSTOP)
    expect(page.locator("#gone")).to_contain_text("does not answer")
    daemon.kill()
    serve("--bandwidth", "1Mbit", command=command)
    expect(page.locator("#gone")).to_be_hidden()
    expect(page.locator("#scheduler")).not_to_contain_text("guarded")
    expect(page.locator("#flows, #inject-result")).to_have_text(["", ""])
    page.click("#metrics")
    expect(page.locator("body")).to_contain_text("switchd_link_up")


def test_both_directions_and_the_scenario_are_shown(page, serve, cleanup):
    client, server = (cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in "cs")
    server.bind(("127.0.0.1", 0))
    server.settimeout(30)
    listen, target = free_port(), server.getsockname()[1]
    daemon = serve(
        *("--clock", "manual", "--udp", f"{listen}=127.0.0.1:{target}", "--profile", "3g"),
        *("--scenario", "1s up; 10s 8kbit loss=5%; 1s down"),
    )
    client.sendto(b"question", ("127.0.0.1", listen))
    daemon.wait_received(1)
    daemon.step(ms=400)
    page.goto(daemon.url)
    links = ["Way out 768 kbit/s, 150 ms delay", "Way back 1.6 Mbit/s, 150 ms delay"]
    expect(page.locator(".link")).to_have_text(links)
    expect(page.locator("#profile")).to_contain_text("3g")
    expect(page.locator("#progress")).to_have_text("Scenario: phase 1 of 3, for another 600 ms.")
    daemon.step(ms=700)
    sender = server.recvfrom(100)[1]
    for _ in range(3):
        server.sendto(b"x" * 100, sender)
    out, back = page.locator(".way").first, page.locator(".way").last
    expect_flow(back, "best-effort", arrived="0.0%", waiting="3")
    expect_flow(out, "best-effort", arrived="100.0%", waiting="0")
    expect_facts(page, "UDP", Delivered="1 packet out, 0 back")
    expect(page.locator("#phases [aria-current]")).to_have_text("10s 8kbit loss=5%")
    expect(page.locator("#choices tr")).to_have_count(0)
    page.click("#show-back")
    expect(page.locator("#choices tr").first).to_contain_text("100%")
    daemon.step(ms=10)
    expect(page.locator("#choices tr").first).to_contain_text(
        "port0-back-2"
    )  # The first is on the link.
    daemon.step(ms=10_000)
    expect(page.locator("#progress")).to_contain_text("phase 3 of 3, which holds from now on")
    expect(back.locator(".link")).to_contain_text("down by the scenario")
    assert fits(page, 390)
    page.click("text=Bring link up")
    expect(back.locator(".link")).not_to_contain_text("down")


RULES = """
mqtt_rules = [
  {topic = "alarm", flow = "alarms", weight = 100, deadline_ms = 600000, urgent = true},
  {topic = "state", flow = "state", weight = 1, deadline_ms = 600000, latest = true},
]
"""


def test_a_gateway_shows_its_parts_and_says_what_it_has_lost(
    page, serve, mosquitto, mqtt_client, tmp_path
):
    near, far = mosquitto(), mosquitto()
    (config := tmp_path / "gateway.toml").write_text(RULES)
    daemon = serve(
        *("--config", config, "--mqtt", near.url, "--uplink", far.url),
        *("--store", tmp_path / "<b>store", "--uplink-budget", "50kB/month"),
    ).wait_ready()
    page.goto(daemon.url)
    expect_facts(page, "Uplink", State="connected", Broker=far.url)
    expect_facts(page, "Budget", Allowed="50 kB each month")
    expect(page.locator("#trouble")).to_be_hidden()
    device = mqtt_client(near.port)
    device.publish("alarm", "x" * 60_000)
    expect(page.locator("#trouble")).to_contain_text("budget is spent")
    expect_flow(page, "alarms", arrived="100.0%")
    far.kill()
    expect(page.locator("#trouble")).to_contain_text(f"No connection to the uplink {far.url}")
    for topic in ("alarm", "state", "state", "state"):
        device.publish(topic, "1")
    expect_flow(page, "state", arrived="0.0%", lost="0", replaced="2", waiting="1")
    expect_flow(page, "alarms", arrived="50.0%", waiting="1")
    expect(page.locator(".link")).to_have_text("Link down until the uplink is back")
    expect(page.locator("#choices td").first).to_have_text("urgent")
    expect_facts(page, "Store", Keeps="2 messages", Folder=str(tmp_path / "<b>store"))
    assert fits(page, 390)
    near.kill()
    expect(page.locator("#trouble")).to_contain_text(f"the local broker {near.url}")
    mosquitto(far.port)
    expect_flow(page, "alarms", arrived="100.0%", waiting="0")
    expect(page.locator("#trouble")).not_to_contain_text("to the uplink")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.slow
def test_a_failed_recording_is_told_and_a_full_buffer_is_sampled(page, serve):
    daemon = serve("--clock", "manual", "--no-optimum", "--record", "/dev/full")
    daemon.send([{"weight": 10**6 + n, "deadline": 1 + n} for n in range(20_000)])
    assert len(daemon.http.get("/v1/buffer").content) < 150_000
    page.emulate_media(color_scheme="dark")
    page.goto(daemon.url)
    expect(page.locator("#trouble")).to_contain_text("The recording has stopped: ")
    expect(page.locator("#sampled")).to_have_text("a sample of 20,000 packets; chain of 20,000")
    assert fits(page, 340)
    expect(page.locator("body")).to_have_css("background-color", "rgb(16, 19, 24)")


@pytest.mark.slow
def test_the_bodies_that_the_api_page_fills_in_are_accepted(page, slots):
    page.goto(slots.url + "/docs")
    for operation in ("change_port", "step_clock"):
        block = page.locator(f".opblock[id$='-{operation}']")
        block.locator(".opblock-summary-control").click()
        block.get_by_role("button", name="Try it out").click()
        with page.expect_response("**/v1/**") as answer:
            block.get_by_role("button", name="Execute").click()
        assert answer.value.ok, answer.value.text()
