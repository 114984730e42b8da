"""One room's console: live, as text only, by keyboard, on a phone, in the dark, and behind its token."""

import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from chromium import PHONE, TOKEN, URL, bifrost, chromium, console, fits_the_width
from playwright.sync_api import Browser, Page, expect

MARKUP = "<img src=x onerror=alert(1)><b>bold"


def follows_the_agent(page: Page) -> None:
    room, rule = page.locator(".box.room"), page.locator("#rules li", has_text="share_displays")
    expect(room.get_by_role("button", name="alan")).to_be_visible()
    expect(page.locator("#events")).to_contain_text("alan entered")
    expect(rule).to_contain_text("does not hold")
    expect(rule).to_contain_text("1 of 2 authorised people")

    bifrost("enter", "edsger")
    expect(rule.locator(".badge")).to_have_text("holds")
    bifrost("enter", MARKUP)
    expect(room.get_by_role("button", name="display, Display, blank")).to_be_visible()
    expect(room.locator(".visitor .name")).to_have_text(MARKUP)
    bifrost("set", ".", f"label={MARKUP}")
    expect(room.locator("header .name")).to_have_text(MARKUP)
    room.locator(".visitor").click()
    expect(page.locator("#inspector h2")).to_have_text(MARKUP)
    expect(page.locator("#events")).to_contain_text(MARKUP)
    expect(page.locator("#app img")).to_have_count(0)
    expect(page.locator("[data-person], #inspector form")).to_have_count(0)
    page.keyboard.press("Escape")


def says_what_is_in_doubt(page: Page) -> None:
    expect(page.locator("#doubts li")).to_have_text(re.compile("the time.*clock is not trusted, since .*20"))


def works_by_keyboard(page: Page) -> None:
    page.keyboard.press("/")
    page.keyboard.type("MIC")
    page.keyboard.press("Enter")
    expect(page.locator("#inspector")).to_be_focused()
    expect(page.locator("#inspector dl")).to_contain_text("livefalse")
    page.keyboard.press("Escape")
    expect(page.locator("#query")).to_be_focused()

    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    focused = page.locator(".chip:focus")
    name = focused.inner_text()
    bifrost("enter", "zoe")
    expect(page.locator(".chip", has_text="zoe")).to_be_visible()
    assert focused.inner_text() == name, "an update took the focus away"


def fits_a_phone_in_the_dark(browser: Browser) -> None:
    brightness = "(it) => Number(getComputedStyle(it).backgroundColor.match(/\\d+/)[0])"
    with console(browser, color_scheme="dark", **PHONE) as page:
        page.locator(".chip", has_text="alan").tap()
        expect(page.locator("#inspector")).to_be_in_viewport()
        assert fits_the_width(page)
        assert page.locator("body").evaluate(brightness) < 40
        page.emulate_media(color_scheme="light")
        assert page.locator("body").evaluate(brightness) > 200


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("content-type", "text/html")
        self.end_headers()
        self.wfile.write(f'<iframe src="{URL}#{TOKEN}"></iframe>'.encode())

    def log_message(self, *_: object) -> None:
        pass


def serves_no_other_site(browser: Browser) -> None:
    server = HTTPServer(("127.0.0.1", 0), OtherSite)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    page = browser.new_page()
    page.goto(f"http://elsewhere.test:{server.server_port}/")
    assert page.frames[1].locator("#stage").count() == 0, "the console let itself be framed"
    ask = """([url, token]) => fetch(url, {headers: {authorization: `Bearer ${token}`}})
        .then(() => "answered", () => "refused")"""
    assert page.evaluate(ask, [f"{URL}api/stream", TOKEN]) == "refused"

    rebound = page.goto(f"{URL.replace('127.0.0.1', 'elsewhere.test')}#{TOKEN}")
    assert rebound is not None and rebound.status == 421
    page.close()


def needs_its_token(browser: Browser) -> None:
    with console(browser, URL) as page:
        page.locator("#token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.locator("#gate")).to_contain_text("That token is wrong")
        page.locator("#token").fill(bifrost("console"))
        page.keyboard.press("Enter")
        expect(page.locator(".box.room")).to_be_visible()
        page.reload()
        expect(page.locator(".box.room")).to_be_visible()
        bifrost("console", "--new-token")
        expect(page.locator("#gate")).to_be_visible()
        assert "alan" not in page.content()


with chromium() as running:
    with console(running) as first:
        expect(first).to_have_url(URL)
        follows_the_agent(first)
        says_what_is_in_doubt(first)
        works_by_keyboard(first)
    fits_a_phone_in_the_dark(running)
    serves_no_other_site(running)
    needs_its_token(running)
