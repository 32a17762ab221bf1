import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from selenium import webdriver

# Tests leave the user's cache alone, yet share compiled kernels between processes and runs.
os.environ.setdefault(
    "CROWDMPC_CACHE", str(Path(tempfile.gettempdir(), f"crowdmpc-tests-{os.getuid()}"))
)
os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["MPLBACKEND"] = "Agg"
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_configure(config):
    # Most sample files state no frame rate. In pyproject.toml this would import crowdmpc too early.
    config.addinivalue_line("filterwarnings", "ignore::crowdmpc.envs.ReadingWarning")


@pytest.fixture
def browser(tmp_path):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        assert not os.environ.get("CI"), "CI must have a browser"
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = [
        "headless",
        "disable-dev-shm-usage",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-sync",
        f"user-data-dir={tmp_path / 'browser'}",
    ]
    flags += [
        "disable-background-networking",
        "disable-component-update",
        "remote-debugging-address=127.0.0.1",
    ]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"] + ["no-sandbox"] * (
        os.geteuid() == 0
    )
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(
        options, webdriver.ChromeService(driver, service_args=["--allowed-ips=127.0.0.1"])
    ) as opened:
        yield opened
