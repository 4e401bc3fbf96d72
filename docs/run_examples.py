"""Run the Python blocks of the README and the manual: each page in order, in its own process."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def passes(page):
    command = [sys.executable, "-c", code_of(page)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=1200)
    print(f"{page.name}: {'failed' if result.returncode else 'ran'}", flush=True)
    if result.returncode:
        print(result.stdout, result.stderr)
    return result.returncode == 0


if __name__ == "__main__":
    pages = [Path(name) for name in sys.argv[1:]] or [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
    ]
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(passes, pages))))
