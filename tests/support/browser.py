import contextlib
import shutil

from playwright.sync_api import expect, sync_playwright

from tests.support.tools import require

expect.set_options(timeout=30_000)  # As long as `wait_for` waits.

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
    assert errors == [], errors
    assert [url for url in requests if not url.startswith((allowed, "data:"))] == []


_RECORDER = """
const pens = CanvasRenderingContext2D.prototype;
for (const name of ["scale", "beginPath", "moveTo", "arc", "fill", "stroke", "fillText"]) {
  const original = pens[name];
  pens[name] = function (...given) {
    const { canvas } = this;
    if (name === "scale") canvas.painted = [];
    else if (name === "beginPath") canvas.path = [];
    else if (name === "moveTo" || name === "arc") canvas.path.push(given.slice(0, 2));
    else {
      const colour = name === "stroke" ? this.strokeStyle : this.fillStyle;
      canvas.painted.push({ name, colour, given: given.length ? given : canvas.path });
    }
    return original.apply(this, given);
  };
}
"""


class Canvases:
    """What a page has last painted, in order. Make this before the page is opened."""

    def __init__(self, page):
        page.add_init_script(_RECORDER)
        self._page = page

    def strokes(self, canvas):
        self._page.wait_for_function(f"() => document.getElementById('{canvas}').painted")
        return self._page.evaluate(
            f"""new Promise(done => requestAnimationFrame(
                () => done(document.getElementById('{canvas}').painted)))"""
        )

    def given(self, canvas, name, colour=None):
        """The arguments of each such call, or the start of each part of its path."""
        calls = (one for one in self.strokes(canvas) if one["name"] == name)
        return [one["given"] for one in calls if colour in (None, one["colour"])]

    def texts(self, canvas):
        return {text: (x, y) for text, x, y in self.given(canvas, "fillText")}
