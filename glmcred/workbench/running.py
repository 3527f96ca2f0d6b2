"""Starting and stopping a workbench."""

from __future__ import annotations

import html
import importlib.util
import os
import secrets
import socket
import tempfile
import threading
import webbrowser
from pathlib import Path
from typing import TYPE_CHECKING, Any

from glmcred._files import PathLike
from glmcred.errors import GlmcredError, ModelError

if TYPE_CHECKING:
    from glmcred.tariff.core import Tariff
    from glmcred.workbench.desk import Desk

_NEEDED = ("starlette", "uvicorn", "tomli_w")
_LAST_PORT = 65_535


class Workbench:
    """A workbench that is running. Use it in a `with` block, or call `stop`.

    Attributes:
        address: The page's address, with its token. Whoever has it can change the work.
        spec: The file in which every move is saved.
    """

    def __init__(self, desk: Desk, listener: socket.socket) -> None:
        import uvicorn

        from glmcred.workbench.server import make_app

        token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
        self.address: str = f"http://127.0.0.1:{port}/?token={token}"
        self.spec: Path = desk.work.path
        # No request is logged, since its address holds the token.
        config = uvicorn.Config(
            make_app(desk, token, port),
            lifespan="off",
            ws="none",
            access_log=False,
            log_config=None,
            proxy_headers=False,
        )
        self._desk, self._server = desk, uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        self._launcher: Path | None = None

    def __repr__(self) -> str:
        return f"<Workbench at {self.address}>"

    def __enter__(self) -> Workbench:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def tariff(self, name: str | None = None) -> Tariff:
        """Take a tariff back into Python, with all its steps.

        Args:
            name: Its name on the page; by default the last in the chain.

        Returns:
            The tariff as it now stands.
        """
        from glmcred.workbench.subjects import Subject, subject_names

        self._desk.opening.finished.wait()
        results = self._desk.results
        if not (names := subject_names(results.spec)):
            raise ModelError("The work has no tariff yet.")
        return Subject(results, name or names[-1]).selected

    def wait(self) -> None:
        """Run until Ctrl-C is pressed."""
        while self._thread.is_alive():
            self._thread.join(0.5)  # A wait with no end cannot be interrupted on Windows.

    def stop(self) -> None:
        """Close the page's server. The work is already saved."""
        self._desk.jobs.stop()
        self._server.should_exit = True
        self._thread.join()
        if self._launcher:
            self._launcher.unlink(missing_ok=True)

    def _open_browser(self) -> None:
        """Through a file that only this user can read, since anyone can list a command's words."""
        handle, name = tempfile.mkstemp(".html", "open-", self.spec.parent)
        with os.fdopen(handle, "w", encoding="utf-8") as file:
            address = html.escape(self.address)
            file.write(
                f'<meta http-equiv="refresh" content="0;url={address}"><a href="{address}">Open</a>'
            )
        self._launcher = Path(name)
        threading.Thread(
            target=webbrowser.open, args=(self._launcher.as_uri(),), daemon=True
        ).start()


def start(
    source: Any = None,
    data: Any = None,
    *,
    out: PathLike | None = None,
    port: int = 0,
    browser: bool = True,
) -> Workbench:
    """Open the workbench, which goes on running beside Python.

    Args:
        source: A spec's or a data file's path, a frame, a fit or a tariff. By default it is a
            simulated book.
        data: For a fit or a tariff, the policies, as a frame or a file.
        out: The folder that keeps the work. Earlier work there on the same source is resumed. By
            default it is named after the source.
        port: The port on this computer; by default any free one.
        browser: Whether to open the page in a browser.

    Returns:
        The running workbench, with its `address`, its `spec` and its `tariff`.
    """
    return started(source, data, out, port, browser, {})


def started(
    source: Any, data: Any, out: PathLike | None, port: int, browser: bool, reading: dict[str, Any]
) -> Workbench:
    """`start`, with the options for reading a data file."""
    if not all(map(importlib.util.find_spec, _NEEDED)):
        raise GlmcredError(
            'The workbench needs its extra. In the clone, run: pip install ".[workbench]"'
        )
    from glmcred.workbench.desk import Desk
    from glmcred.workbench.opening import work_on

    if isinstance(port, bool) or not isinstance(port, int) or not 0 <= port <= _LAST_PORT:
        raise ModelError(f"port is {port!r}; it must be a whole number up to {_LAST_PORT}.")
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise GlmcredError(
            f"Port {port} cannot be used: {os.strerror(error.errno or 0)}."
        ) from None
    try:
        workbench = Workbench(Desk(*work_on(source, data, out, reading)), listener)
    except BaseException:
        listener.close()
        raise
    if browser:
        workbench._open_browser()
    return workbench
