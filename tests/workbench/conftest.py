import json
import urllib.error
import urllib.request

import pytest

import glmcred

NASTY = '<img src=x onerror="document.title=1">'
SPEC = """
data = "policies.csv"

[models.frequency]
formula = "claims ~ coverage + fuel * area + s(driver_age) + band(bm, [2, 6]) + (1 | make/model)"
family = "poisson"
exposure = "exposure"
cluster = "client"

[models.severity]
formula = "amount ~ coverage"
family = "gamma"
exposure = "claims"
cluster = "client"

[products.risk]
models = ["frequency", "severity"]
"""


class Client:
    """Asks a running workbench what its page would."""

    def __init__(self, workbench):
        self.workbench = workbench
        self.root, self.token = workbench.address.split("?token=")

    def request(self, path, body=None, **headers):
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.root + path, data, headers)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request
            ) as reply:
                return reply.status, reply.read()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read()

    def call(self, route, **body):
        return json.loads(self.request(f"api/{route}", body, **{"X-Token": self.token})[1])

    def view(self, route, /, **options):
        answer = self.call(f"view/{route}", **options)
        assert not isinstance(answer, dict) or "error" not in answer, answer["error"]
        return answer

    def attempt(self, route, /, **options):
        answer = self.call(route, **{"revision": self.view("pulse")["revision"]} | options)
        while "running" in answer:
            answer = self.call("job", id=answer["running"])
        return answer

    def move(self, route, /, **options):
        answer = self.attempt(f"move/{route}", **options)
        assert "error" not in answer, answer["error"]
        return answer["result"]


@pytest.fixture
def policies(book, tmp_path):
    frame = book.assign(area=book["area"].replace("City", NASTY))
    frame["annual"] = frame["premium"] / frame["exposure"]
    frame.to_csv(tmp_path / "policies.csv", index=False)
    (tmp_path / "study.toml").write_text(SPEC)
    return frame


@pytest.fixture
def started(policies, tmp_path):
    """Starts workbenches that keep their work in one folder, and stops them afterwards."""
    running = []

    def start(source=tmp_path / "study.toml", data=None):
        running.append(glmcred.workbench.start(source, data, out=tmp_path / "work", browser=False))
        running[-1]._desk.opening.finished.wait()
        return Client(running[-1])

    yield start
    for each in running:
        each.stop()


@pytest.fixture
def client(started):
    return started()
