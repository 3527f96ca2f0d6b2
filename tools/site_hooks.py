"""What the manual's site needs beyond MkDocs' own settings."""

import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
_AT_THE_ROOT = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_BLOCK = re.compile(r"^```(output|sh|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_COLUMNS = 100
_WORKER_FROM_TEXT = """if (location.protocol === "file:") {
  window.Worker = class extends Worker {
    constructor() { super(URL.createObjectURL(new Blob([SOURCE]))); }
  };
}
"""


def on_files(files, config):
    """Add the pages that stand at the root of the repository."""
    for name, page in _AT_THE_ROOT.items():
        text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, **_):
    for name, page in _AT_THE_ROOT.items():
        markdown = re.sub(rf"\]\((\.\./)?{name}", f"]({page}", markdown)
    return _BLOCK.sub(_laid_out, markdown)


def _laid_out(block):
    """Mark printed output for the style sheet, and break long commands between their flags."""
    language, lines = block[1], block[2].splitlines()
    if language == "output":
        wide = " .wide" if max(map(len, lines), default=0) > _COLUMNS else ""
        return f"```{{ .text .output .no-copy{wide} }}\n{block[2]}```"
    text = "\n".join(_broken(line) if line.startswith("glmcred ") else line for line in lines)
    return f"```{language}\n{text}\n```"


def _broken(command):
    first, *flags = re.split(r" (?=--\w)", command)
    lines = [first]
    for flag in flags:
        if len(f"{lines[-1]} {flag} \\") > _COLUMNS:
            lines.append("   ")
        lines[-1] += f" {flag}"
    return " \\\n".join(lines)


def on_page_content(content, **_):
    """Write formulas as MathML, which browsers draw with no script and no network."""

    def drawn(found):
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    # GitHub needs a bar in a table's code to be escaped, and MkDocs would show the backslash.
    content = re.sub(r"<td\b.*?</td>", lambda cell: cell[0].replace("\\|", "|"), content)
    return _FORMULA.sub(drawn, content)


def on_post_build(config):
    """Let the search work in a site that is opened from the disk, with no server.

    There a browser loads scripts, but neither a worker's file nor a JSON index. So both are
    written as scripts. The theme's own `offline` plugin would fetch its helper from the network.
    """
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text(encoding="utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", encoding="utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    script = _WORKER_FROM_TEXT.replace("SOURCE", json.dumps(worker.read_text(encoding="utf-8")))
    (site / "search/from_disk.js").write_text(script, encoding="utf-8")
