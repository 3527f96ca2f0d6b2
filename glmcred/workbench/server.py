"""The web application. It answers only its own page, on this computer, and with the token."""

from __future__ import annotations

import json
import mimetypes
import secrets
from importlib.resources import files
from pathlib import Path

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from glmcred.errors import GlmcredError
from glmcred.workbench.desk import Desk
from glmcred.workbench.jobs import error_text
from glmcred.workbench.routes import answer
from glmcred.workbench.work import StaleError

_MOST_BYTES = 1_000_000  # A move is a few names and numbers, or some paragraphs of text.
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'; base-uri "
    "'none'",
}
# A report has a script of its own, so it is shown as if from nowhere, and can reach nothing.
_OF_A_FILE = _HEADERS | {
    "Content-Security-Policy": "sandbox allow-scripts allow-modals; default-src 'none'; "
    "img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
}
_TYPES = {".js": "text/javascript", ".css": "text/css"}  # Windows' registry can have these wrong.


class _Guard:
    """Refuses a request from another site, through another name, or without the token."""

    def __init__(self, app: ASGIApp, token: str, port: int) -> None:
        self.app, self.token = app, token.encode()
        self.hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        host, parts = headers.get("host", ""), [*scope["path"].split("/"), "", ""]
        if parts[1] in ("static", "files"):
            token = parts[2]
        else:
            token = headers.get("x-token") or Request(scope).query_params.get("token", "")
        refusal = None
        if host not in self.hosts or headers.get("origin", f"http://{host}") != f"http://{host}":
            refusal = "The workbench answers only its own page, on this computer."
        elif not secrets.compare_digest(token.encode(), self.token):
            refusal = "Open the whole address that the workbench printed, with its token."
        if refusal and parts[1] == "api":
            await _json({"error": refusal}, 403)(scope, receive, send)
        elif refusal:
            await PlainTextResponse(refusal, 403, _HEADERS)(scope, receive, send)
        else:
            await self.app(scope, receive, send)


def _json(content: object, status: int = 200) -> Response:
    return Response(json.dumps(content, allow_nan=False), status, _HEADERS, "application/json")


def make_app(desk: Desk, token: str, port: int) -> Starlette:
    assets = {each.name: each for each in (files("glmcred.workbench") / "static").iterdir()}
    missing = PlainTextResponse("There is no such file.", 404, _HEADERS)

    def page(_: Request) -> Response:
        html = assets["index.html"].read_text(encoding="utf-8").replace("{token}", token)
        return Response(html, 200, _HEADERS, "text/html")

    def static(request: Request) -> Response:
        name = request.path_params["name"]
        if name not in assets or (kind := _TYPES.get(Path(name).suffix)) is None:
            return missing
        return Response(assets[name].read_bytes(), 200, _HEADERS, kind)

    def written(request: Request) -> Response:
        """Only what the workbench wrote for its user, and not through a link that leads outside."""
        name = request.path_params["name"]
        path = (desk.work.folder / name.replace("\0", "")).resolve()
        inside = any(
            path.is_relative_to(desk.work.folder / each) for each in ("reports", "results")
        )
        if not (inside and path.is_file()):
            return missing
        if path.suffix == ".html":
            return FileResponse(path, 200, _OF_A_FILE, "text/html")
        kind = mimetypes.guess_type(path.name)[0] or "application/octet-stream"
        return FileResponse(path, 200, _HEADERS, kind, filename=path.name)

    def answered(route: str, body: bytes, tab: str) -> Response:
        try:
            try:
                options = json.loads(body)
            except (ValueError, RecursionError):
                options = None
            if not isinstance(options, dict):
                raise GlmcredError("The request is not one that the page makes.")
            return _json(answer(desk, route, options, tab))
        except Exception as error:
            status = (
                409
                if isinstance(error, StaleError)
                else 422
                if isinstance(error, GlmcredError)
                else 500
            )
            return _json({"error": error_text(error)}, status)

    async def api(request: Request) -> Response:
        body = b""
        async for part in request.stream():
            if len(body := body + part) > _MOST_BYTES:
                return _json({"error": "That is too much text for one move."}, 413)
        tab = request.headers.get("x-tab", "")
        return await run_in_threadpool(answered, request.path_params["route"], body, tab)

    routes = [
        Route("/", page),
        Route("/static/{token}/{name}", static),
        Route("/files/{token}/{name:path}", written),
        Route("/api/{route:path}", api, methods=["POST"]),
    ]
    return Starlette(routes=routes, middleware=[Middleware(_Guard, token=token, port=port)])
