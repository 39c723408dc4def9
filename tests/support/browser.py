import contextlib
import shutil

from playwright.sync_api import sync_playwright

from tests.support.tools import require

_QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextlib.contextmanager
def browser_page(allowed, **options):
    """A page that must log no error, and ask for nothing that does not start with `allowed`."""
    program = require(shutil.which("chromium") or shutil.which("chromium-browser"), "chromium")
    errors, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        page = browser.new_context(**options).new_page()
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        yield page
        browser.close()
    assert errors == []
    assert [url for url in requests if not url.startswith((allowed, "data:"))] == []
