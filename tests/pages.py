"""What the tests of reports share."""

from selenium.webdriver.support.ui import WebDriverWait

FITS = """const right = document.documentElement.clientWidth;
    return [...document.querySelectorAll("td")].every((cell) =>
        cell.getBoundingClientRect().right <= right && cell.scrollWidth <= cell.clientWidth)"""
ROWS = """return [...document.querySelectorAll("tbody")].map((body) => [...body.rows].map((row) =>
    [...row.querySelectorAll("td:not(.name)")].map((cell) => cell.textContent)))"""


def assert_no_table_is_clipped_or_empty(browser, widths=(360, 1300)):
    for width in widths:
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        WebDriverWait(browser, 20).until(lambda _: browser.execute_script(FITS))
    tables = browser.execute_script(ROWS)
    assert tables and all(rows and all(set(row) - {"–"} for row in rows) for rows in tables)
