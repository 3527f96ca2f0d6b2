"""Run the manual's examples, and refresh the output and the pictures that its pages show.

    python -m tools.examples [PAGE ...]

A page's `python` blocks and the `glmcred` lines of its `sh` blocks run in order, in an empty folder
that holds a copy of `datasets` and `formulas`. The tutorials get no such copy, since they must work
with only the package installed. An `output` block shows what the block before it printed. A picture
`images/NAME.png` is the file NAME.png that the page's own code saved.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = ("tutorial.md", "why-credibility.md")
BLOCK = re.compile(r"^```(python|sh|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"!\[[^\]]*\]\(images/([\w-]+\.png)\)")


def run(page: Path, folder: Path) -> str:
    """Run a page's examples in `folder`. Returns the page as it should read."""
    import pandas as pd

    from glmcred.cli import main

    for name in () if page.name in TUTORIALS else ("datasets", "formulas"):
        shutil.copytree(ROOT / name, folder / name)
    namespace, printed = {"__name__": "__main__"}, io.StringIO()

    def refreshed(block: re.Match[str]) -> str:
        language, code = block.groups()
        if language == "output":
            lines = (line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
            return "```output\n" + "\n".join(lines) + "\n```"
        printed.seek(0)
        printed.truncate()
        with contextlib.redirect_stdout(printed):
            if language == "python":
                exec(compile(code, page.name, "exec"), namespace)
            for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
                if line.startswith("glmcred ") and main(shlex.split(line, comments=True)[1:]):
                    raise RuntimeError(f"This command of {page.name} failed: {line}")
        return block[0]

    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with contextlib.chdir(folder), wide:
        return BLOCK.sub(refreshed, page.read_text(encoding="utf-8"))


def main() -> None:
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for page in chosen or PAGES:
        text = page.read_text(encoding="utf-8")
        if "```output" not in text and not PICTURE.search(text):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            page.write_text(run(page, Path(scratch)), encoding="utf-8")
            for name in PICTURE.findall(text):
                shutil.copyfile(Path(scratch, name), ROOT / "docs/images" / name)
        print(f"Refreshed {page.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
