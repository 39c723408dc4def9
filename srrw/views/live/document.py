"""The page's HTML: for the live server, or as one file with its data, scripts and style inside."""

import base64
import hashlib
import re
from pathlib import Path

import jinja2

STATIC = Path(__file__).parent / "static"

_REPLAY_MODULES = ("pen", "scene", "graph", "chart", "display", "tokens", "replay")
_MODULE_SYNTAX = re.compile(r"^import .*\n|^export ", re.MULTILINE)


def live_page() -> str:
    return _render(replay=None)


def replay_page(data: bytes) -> str:
    """Return a page that shows this JSON, and that may load and run nothing else."""
    script = _MODULE_SYNTAX.sub("", "".join(_read(f"{name}.js") for name in _REPLAY_MODULES))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    replay = {
        "data": data.decode().replace("<", "\\u003c"),  # No name may end the element.
        "script": script,
        "digest": digest,
        "style": _read("style.css"),
    }
    return _render(replay=replay)


def _render(**values: object) -> str:
    template = (Path(__file__).parent / "page.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template).render(values)
    )


def _read(name: str) -> str:
    return (STATIC / name).read_text(encoding="utf-8")
