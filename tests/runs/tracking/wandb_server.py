"""As much of a W&B server as the real client needs, on loopback, with faults to order."""

import gzip
import json
import re
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import yaml

ENTITY = "team"
# A fault that accepts a request and never answers it.
SILENCE = "silence"


@dataclass
class StoredRun:
    project: str
    id: str
    attributes: dict = field(default_factory=dict)
    lines: dict = field(default_factory=dict)
    summary: dict = field(default_factory=dict)
    exit_code: int | None = None
    artifact_files: dict = field(default_factory=dict)

    @property
    def history(self):
        return [self.lines[offset] for offset in sorted(self.lines)]

    @property
    def config(self):
        stated = json.loads(self.attributes.get("config", "{}"))
        return {key: entry["value"] for key, entry in stated.items()}

    def column(self, key):
        return [row[key] for row in self.history if key in row]


@dataclass
class Request:
    """`kind` is "stream", "upload", or the first field of a GraphQL operation."""

    kind: str
    content: dict
    time: float = field(default_factory=time.monotonic)
    has_failed: bool = False


def outage(starts=lambda request: True, answer=503):
    """A fault that begins with the first request that `starts` accepts, and then hits all."""
    has_begun = threading.Event()

    def fault(request):
        if starts(request):
            has_begun.set()
        return answer if has_begun.is_set() else None

    return fault


def refusal(kind):
    return lambda request: 403 if request.kind == kind else None


class WandbServer(ThreadingHTTPServer):
    """`fault` maps a request to an HTTP status, to SILENCE, or to None for a proper answer."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs, self.requests = {}, []
        self.sweep_config, self.proposals = None, []
        self.closed = threading.Event()
        self._artifacts = {}
        self.recover()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closed.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """Clients are killed in mid-request here."""

    def recover(self):
        self.fault = lambda request: None

    @property
    def environment(self):
        """Variables under which the client talks to this server and to nothing else."""
        return {
            "WANDB_BASE_URL": self.url,
            "WANDB_API_KEY": "0" * 40,
            "WANDB_MODE": "online",
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_X_DISABLE_STATS": "true",
            "WANDB_X_DISABLE_META": "true",
            "WANDB_X_DISABLE_MACHINE_INFO": "true",
            "NO_PROXY": "127.0.0.1",
        }

    def stream(self, project, run_id, content):
        run, files = self.runs[project, run_id], content.get("files") or {}
        if chunk := files.get("wandb-history.jsonl"):
            run.lines |= dict(enumerate(map(json.loads, chunk["content"]), chunk["offset"]))
        if chunk := files.get("wandb-summary.json"):
            run.summary = json.loads(chunk["content"][-1])
        if content.get("complete"):
            run.exit_code = content["exitcode"]
        return {"exitcode": None, "limits": {}}

    def upload(self, place, name, content):
        if place in self._artifacts:
            self._artifacts[place].artifact_files[name] = content

    def answer(self, kind, variables):
        resolve = getattr(self, "_" + re.sub("([A-Z])", r"_\1", kind).lower(), None)
        return resolve(variables.get("input", variables)) if resolve else {}

    def _viewer(self, _):
        user = {"id": "user", "entity": ENTITY, "username": ENTITY, "name": ENTITY, "flags": "{}"}
        return {"viewer": user | {"email": "", "teams": {"edges": []}}}

    def _server_info(self, _):
        return {"serverInfo": {"features": []}}

    def _upsert_bucket(self, given):
        project, _, run_id = (given.get("id") or f"{given['project']}:{given['name']}").partition(
            ":"
        )
        run = self.runs.setdefault((project, run_id), StoredRun(project, run_id))
        run.attributes |= {key: value for key, value in given.items() if value}
        return {
            "upsertBucket": {"bucket": _describe(run), "serverSettings": {"serverMessages": []}}
        }

    def _model(self, given):
        run = self.runs.get((given.get("project"), given.get("name")))
        return {"model": _project(given.get("project")) | {"bucket": run and _describe(run)}}

    def _project(self, given):
        if "sweep" not in given:
            return {"project": {"artifact": None, "run": {"stopped": False}}}
        return {"project": {"sweep": {"config": self.sweep_config, "runs": {"edges": []}}}}

    def _create_run_files(self, given):
        files = [{"name": n, "uploadUrl": f"{self.url}/upload/run/{n}"} for n in given["files"]]
        return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}

    def _create_artifact(self, given):
        name = f"artifact{len(self.requests)}"
        self._artifacts[name] = self.runs[given["projectName"], given["runName"]]
        artifact = {"id": name, "state": "PENDING", "artifactSequence": {"latestArtifact": None}}
        return {"createArtifact": {"artifact": artifact}}

    def _create_artifact_manifest(self, _):
        manifest = {"id": "manifest", "file": self._file("manifests", "manifest")}
        return {"createArtifactManifest": {"artifactManifest": manifest}}

    def _create_artifact_files(self, given):
        files = (self._file(each["artifactID"], each["name"]) for each in given["artifactFiles"])
        return {"createArtifactFiles": {"files": {"edges": [{"node": file} for file in files]}}}

    def _commit_artifact(self, given):
        return {"commitArtifact": {"artifact": {"id": given["artifactID"], "digest": ""}}}

    def _file(self, place, name):
        url = f"{self.url}/upload/{place}/{name}"
        return {"id": name, "uploadUrl": url, "uploadHeaders": [], "artifact": {"id": place}}

    def _upsert_sweep(self, given):
        self.sweep_config = given["config"]
        sweep = {"name": "sweep1", "project": _project(given["projectName"])}
        return {"upsertSweep": {"sweep": sweep, "configValidationWarnings": []}}

    def _create_agent(self, _):
        return {"createAgent": {"agent": {"id": "agent"}}}

    def _agent_heartbeat(self, given):
        """An idle agent gets the next of `proposals`, which map parameters to values."""
        commands = []
        if self.proposals and not json.loads(given["runState"]):
            arguments = {key: {"value": value} for key, value in self.proposals.pop(0).items()}
            run_id = f"trial{len(self.runs)}"
            program = yaml.safe_load(self.sweep_config)["program"]
            commands = [{"type": "run", "run_id": run_id, "program": program, "args": arguments}]
        return {"agentHeartbeat": {"agent": {"id": "agent"}, "commands": json.dumps(commands)}}


def _project(name):
    return {"id": name, "name": name, "entity": {"id": ENTITY, "name": ENTITY}}


def _describe(run):
    return {
        "id": f"{run.project}:{run.id}",
        "name": run.id,
        "project": _project(run.project),
        "displayName": run.attributes.get("displayName"),
        "sweepName": run.attributes.get("sweep"),
        "config": run.attributes.get("config", "{}"),
        "wandbConfig": json.dumps({"t": 1}),
        "summaryMetrics": json.dumps(run.summary),
        "historyLineCount": len(run.lines),
        "historyTail": json.dumps([json.dumps(row) for row in run.history[-1:]]),
        "eventsLineCount": 0,
        "eventsTail": "[]",
        "logLineCount": 0,
    }


class _Handler(BaseHTTPRequestHandler):
    def do_PUT(self):
        _, _, place, name = self.path.split("/", 3)
        content = self._read()
        self._serve(Request("upload", {}), lambda: self.server.upload(place, name, content))

    def do_POST(self):
        content = json.loads(self._read())
        if self.path.endswith("/file_stream"):
            *_, project, run_id, _ = self.path.split("/")
            request = Request("stream", content)
            self._serve(request, lambda: self.server.stream(project, run_id, content))
        else:
            kind = re.search(r"\{\s*(\w+)", content["query"])[1]
            request = Request(kind, content.get("variables") or {})
            self._serve(request, lambda: {"data": self.server.answer(kind, request.content)})

    def log_message(self, *_):
        pass

    def _read(self):
        content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(content) if self.headers["Content-Encoding"] == "gzip" else content

    def _serve(self, request, make_answer):
        self.server.requests.append(request)
        status = self.server.fault(request)
        request.has_failed = bool(status)
        if status == SILENCE:
            self.server.closed.wait()
            return
        answer = {"errors": [{"message": self.responses[status][0]}]} if status else make_answer()
        content = json.dumps(answer).encode()
        self.send_response(status or 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)
