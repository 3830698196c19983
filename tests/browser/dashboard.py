"""The shop's dashboard, while orders come in."""

import math
import re
import time

from chromium import faults, launch, new_page, photograph_light_and_dark, url
from playwright.sync_api import expect

ORDER = {
    "customer": {"name": "Ada", "email": "ada@example.com", "address": "1 Tea Lane"},
    "items": [{"id": "tea", "quantity": 1}],
}


def buy(page, seconds):
    began = time.monotonic()
    while (passed := time.monotonic() - began) < seconds:
        assert page.request.post(f"{url}/api/orders", data=ORDER).status == 201
        assert page.request.get(f"{url}/api/products").ok
        # A varying pace gives the charts a curve.
        time.sleep(0.04 + 0.03 * math.sin(passed / 3))


def row(page, view, text):
    page.click(f"nav a[href='#{view}']")
    return page.locator(f"#view-{view} tr", has_text=text)


with launch() as browser:
    page = new_page(browser, viewport={"width": 1280, "height": 700})
    page.on("console", lambda line: line.type != "error" or "401" in line.text or faults.append(line.text))
    page.goto(f"{url}/actuator/dashboard")
    for token in ["wrong", "open-sesame"]:
        expect(page.locator("#refused")).to_have_text("" if token == "wrong" else "That is not the token.")
        page.get_by_label("Management token").fill(token)
        page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("shop")
    expect(page.locator(".node")).to_have_count(10)
    expect(page.locator(".edge")).to_have_count(11)
    expect(page.locator("#health")).to_contain_text("db")

    # A bean is picked by the mouse, from another bean, and by the keyboard.
    page.locator(".node[aria-label=api]").click()
    page.locator("#bean").get_by_role("button", name="catalog").click()
    expect(page.locator("#bean h2")).to_have_text("catalog")
    page.locator(".node[aria-label=checkout]").press("Enter")
    for part in ["shop:store/payment", "card", "transactional", "Grants", "MiB in 1 instance"]:
        expect(page.locator("#bean")).to_contain_text(part)
    expect(page.locator(".edge.picked")).to_have_count(8)

    buy(page, 8)
    expect(page.locator("#usage")).to_contain_text(re.compile(r"[1-9]\d* calls? of"))
    deadline = time.monotonic() + 120
    while not re.match("[1-9]", page.get_by_label("Commits a second").inner_text()):
        assert time.monotonic() < deadline, "the commits are never shown"
        buy(page, 1)
    photograph_light_and_dark(page, "dashboard-beans")

    for view, text, expected in [
        ("startup", "create-singletons", r"\d ms"),
        ("startup", "storefront", r"\d ms"),
        ("routes", "/api/orders", r"create-order[1-9]"),
        ("conditions", "invoice", "holds"),
        ("configuration", "argument --shop.currency", "CHF"),
        ("configuration", "shop.motto", "<img src=x"),
        ("configuration", "management.token", r"\*{6}"),
    ]:
        expect(row(page, view, text)).to_contain_text(re.compile(expected))
        photograph_light_and_dark(page, f"dashboard-{view}")
    expect(page.locator(".overridden", has_text="EUR")).to_have_count(1)
    page.get_by_label("Filter").fill("motto")
    expect(page.locator("#view-configuration tbody tr:visible")).to_have_count(1)
