"""Run a tutorial's code. `python -m tests.tutorials` rewrites their printed output and pictures."""

import io
import re
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest.mock import patch

TUTORIALS = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.md"))
CELL = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def follow(page, pictures):
    """What each cell prints, beside what the page says. Its plots are saved in `pictures`."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    names, shown = {}, []

    def show():
        shown.append(pictures / f"{page.stem}-{len(shown) + 1}.png")
        plt.savefig(shown[-1], dpi=90)
        plt.close()

    with patch.object(plt, "show", show):
        for code, quoted in CELL.findall(page.read_text(encoding="utf-8")):
            with redirect_stdout(io.StringIO()) as printed:
                exec(code, names)
            yield code, printed.getvalue(), quoted


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        cells = iter(list(follow(page, page.parent)))

    def rewritten(_):
        code, printed, _ = next(cells)
        return f"```python\n{code}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    page.write_text(CELL.sub(rewritten, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        refresh(tutorial)
