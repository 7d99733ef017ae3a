"""The live page, in headless Chromium, against the real daemon."""

import signal

import pytest
from playwright.sync_api import expect

HOSTILE = "<img src=x onerror=alert(1)>"
CHAIN = [{"weight": w, "deadline": d, "id": f"p{w}"} for w, d in [(10, 3), (8, 2), (4, 1)]]

expect.set_options(timeout=30_000)


def painted(page, canvas):
    """How many different colours the canvas has."""
    return page.evaluate(
        """id => { const c = document.getElementById(id);
        const pixels = c.getContext("2d").getImageData(0, 0, c.width, c.height);
        return new Set(new Uint32Array(pixels.data.buffer)).size }""",
        canvas,
    )


def test_it_shows_mix_rs_odds_and_the_shares_and_keeps_names_as_text(page, serve):
    daemon = serve("--clock", "manual", "--shadow", "fifo")
    daemon.send([CHAIN[0] | {"id": HOSTILE, "flow": HOSTILE}, *CHAIN[1:]])
    page.goto(daemon.url)
    expect(page.locator("#choices td:last-child")).to_have_text(["20%", "50%", "30%"])
    expect(page.locator("#choices td:first-child")).to_have_text(["h₁", "h₂", "h₃"])
    expect(page.locator("#choices td").nth(1)).to_have_text(HOSTILE)
    expect(page.locator("#delivery")).to_contain_text(HOSTILE)
    expect(page.locator("#flows")).to_contain_text(HOSTILE)
    assert page.locator("img").count() == 0 and painted(page, "buffer") > 10
    daemon.step(3)
    expect(page.locator("#shares tr", has_text="fifo")).to_contain_text(f"{18 / 22:.1%}")
    share = daemon.status()["transmitted"]["weight"] / 22
    expect(page.locator(".score")).to_have_text(f"{share:.1%} of the optimum")


def test_a_byte_link_is_shown_in_its_units_and_can_be_changed(page, serve):
    daemon = serve("--clock", "manual", "--bandwidth", "8kbit", "--delay", "20ms")
    daemon.send([{"deadline_ms": ms} for ms in (100, 150)], weight=1, size=100, flow="alarm")
    daemon.step(ms=200)
    page.goto(daemon.url)
    cells = ["alarm", "", "50.0%", "8 kbit/s", "4 kbit/s", "99 ms"]
    expect(page.locator("#delivery td")).to_have_text(cells)
    expect(page.locator(".score")).to_have_text("66.7% of the upper bound")
    assert "guarded" not in page.locator("#scheduler").inner_text()
    page.fill("#bandwidth", "64000")
    page.keyboard.press("Enter")
    expect(page.locator("#control-result")).to_contain_text("needs a unit")
    page.fill("#bandwidth", "64kbit")
    page.keyboard.press("Enter")
    expect(page.locator("#link")).to_have_text("64 kbit/s, 20 ms delay")
    page.click("#outage")
    expect(page.locator("#link")).to_contain_text("down, on request")
    page.click("#inject button")
    expect(page.locator("#pending")).to_have_text("1")
    page.click("text=Bring link up")
    expect(page.locator("#link")).not_to_contain_text("down")
    page.click("#step")
    expect(page.locator("#control-result")).to_contain_text("At 213 ms the link had sent port0-3")


@pytest.mark.parametrize("link", [[], ["--bandwidth", "64kbit", "--overhead", 40]])
def test_the_example_asks_before_it_drops_anything_and_is_stepped_through(page, serve, link):
    daemon = serve("--scheduler", "greedy", "--clock", "manual", *link)
    daemon.send(weight=1, deadline=10**6, payload=1, id="precious")
    page.goto(daemon.url)
    page.click("#example")
    expect(page.locator("#control-result")).to_contain_text("This drops 1 pending")
    assert daemon.packet("precious")["state"] == "pending"
    page.click("#example")
    expect(page.locator("#pending")).to_have_text("5")
    for id in "abd":
        page.click("#step")
        expect(page.locator("#just-sent td").nth(1)).to_have_text(id)
    daemon.step(100)
    expect(page.locator("#delivery")).to_contain_text("60.0%")
    page.click("#reset")
    expect(page.locator("#about-flows")).to_have_text("No packet has come yet.")


def test_everything_works_by_keyboard(page, serve):
    daemon = serve()
    page.goto(daemon.url)
    expect(page.locator("#state")).to_have_text("running")

    def tab_to(selector):
        for _ in range(30):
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
    page.keyboard.type(".5\n")
    expect(page.locator("#pending")).to_have_text("1")
    tab_to("#step").press("Space")
    expect(page.locator("#control-result")).to_contain_text("sent port0-1 of by-hand, weight 0.5")
    status = daemon.status()
    assert (status["rate"], status["scheduler"], status["paused"]) == (25, "fifo", True)


def test_it_asks_for_the_token_and_notices_when_the_daemon_is_gone(page, serve):
    daemon = serve("--token", "sesame")
    page.goto(daemon.url)
    expect(page.locator("#token")).to_be_focused()
    page.keyboard.type("wröng€\n")
    expect(page.locator("#login-result")).to_have_text("That token was refused.")
    page.keyboard.type("sesame\n")
    expect(page.locator("#state")).to_have_text("running")
    daemon.signal(signal.SIGSTOP)
    expect(page.locator("#gone")).to_be_visible()
    daemon.signal(signal.SIGCONT)
    expect(page.locator("#gone")).to_be_hidden()
    daemon.kill()
    expect(page.locator("#gone")).to_contain_text("does not answer")


def test_a_full_buffer_is_sampled_and_fits_a_narrow_dark_window(page, serve):
    daemon = serve("--clock", "manual", "--no-optimum")
    daemon.send([{"weight": 10**6 + n, "deadline": 1 + n} for n in range(100_000)])
    assert len(daemon.http.get("/v1/buffer").content) < 150_000
    page.set_viewport_size({"width": 340, "height": 700})
    page.emulate_media(color_scheme="dark")
    page.goto(daemon.url)
    expect(page.locator("#sampled")).to_have_text("a sample of 100,000 packets; chain of 100,000")
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    expect(page.locator("body")).to_have_css("background-color", "rgb(16, 19, 24)")


def test_the_api_page_works_offline(page, serve):
    page.goto(serve().url + "/docs")
    expect(page.get_by_text("Send packets")).to_be_visible()
