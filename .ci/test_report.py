"""The report in a real browser, with no network."""

import json
import subprocess
from pathlib import Path

import pytest

CHROMIUM = [
    "chromium",
    "--headless",
    "--no-sandbox",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--user-data-dir=profile",
]


@pytest.mark.parametrize("cells", [1, 20])
def test_chromium_finds_every_part_of_the_page(hcran, cells):
    result = hcran(f"run --best --set cells={cells} --draws 50 --timeout 60s")
    result["settings"]["input"] = "<img src=x onerror=alert(1)>"
    Path("result.json").write_text(json.dumps(result))
    hcran("report result.json --out page.html")
    dom = subprocess.check_output([*CHROMIUM, "--dump-dom", Path("page.html").resolve().as_uri()], timeout=120).decode()

    assert (dom.count("<svg"), dom.count('class="user"'), dom.count('class="site"')) == (5, 10 * cells, 26 * cells)
    for text in ("x (m)", "Sum SE (bit/s/Hz)", "Transmit power (W)", "prices", f"{result['sum_se_bound']:.2f}"):
        assert text in dom
    assert "<img" not in dom and "&lt;img" in dom
