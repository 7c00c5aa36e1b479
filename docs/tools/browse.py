"""Open every page of a built site in Chromium, at a desktop's and a phone's width.

Usage: python docs/tools/browse.py SITE. It fails on an error in the console, a request that
leaves the site, a missing picture, mathematics that is not typeset, or a page that is too wide.
"""

from __future__ import annotations

import shutil
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from playwright.sync_api import sync_playwright

FAULTS = """() => [
    ...[...document.images].filter(i => !i.naturalWidth).map(i => "no picture: " + i.alt),
    ...[...document.querySelectorAll(".arithmatex")]
        .filter(m => !m.querySelector("math")?.getBoundingClientRect().width
            || m.textContent.includes("\\\\"))
        .map(m => "not typeset: " + m.textContent),
    ...(document.documentElement.scrollWidth > innerWidth ? ["wider than the window"] : []),
]"""


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass


def faults(site: Path) -> list[str]:
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=site))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    root = f"http://127.0.0.1:{server.server_port}/"
    pages, found = sorted(set(site.rglob("*.html")) - {site / "404.html"}), []
    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()

        def note(fault: object) -> None:
            found.append(f"{tab.url.removeprefix(root)}: {fault}")

        tab.on("pageerror", note)
        tab.on("console", lambda message: message.type == "error" and note(message.text))
        tab.on("request", lambda r: r.url.startswith((root, "data:")) or note(r.url))
        for page in pages:
            for width in (1280, 375):
                tab.set_viewport_size({"width": width, "height": 800})
                tab.goto(root + page.relative_to(site).as_posix())
                for fault in tab.evaluate(FAULTS):
                    note(fault)
    return found if pages else [f"{site} has no pages."]


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]).resolve())) or None)
