"""A host's dashboard, with a live, a dormant and a broken tenant. Arguments: Chromium, the host's URL, a folder."""

import sys

from playwright.sync_api import expect, sync_playwright

chromium, host, screenshots = sys.argv[1:]
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
expect.set_options(timeout=30_000)
faults = []

with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
    page = browser.new_page(viewport={"width": 1280, "height": 560})
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.goto(f"{host}/actuator/dashboard")
    rows = page.locator("#view-tenants tbody tr")
    expect(page.locator("#view-tenants p")).to_have_text("1 broken · 1 live · 1 dormant")
    expect(rows.nth(0)).to_contain_text("<img src=x")
    expect(rows.nth(1)).to_contain_text("of 32 MiB")
    for scheme in ["light", "dark"]:
        page.emulate_media(color_scheme=scheme)
        page.screenshot(path=f"{screenshots}/dashboard-tenants-{scheme}.png", full_page=True)

    assert page.request.get(f"{host}/sleepy/hello/you").ok
    expect(page.locator("#view-tenants p")).to_have_text("1 broken · 2 live")
    page.get_by_label("Filter").fill("sleepy")
    expect(rows).to_have_count(1)
    browser.close()

assert not faults, faults
