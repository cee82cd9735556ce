"""A model hub on the loopback interface, which the real client is pointed at."""

import contextlib
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from huggingface_hub import constants

from katok._store import _hub

_API = re.compile(r"/api/models/([^/]+/[^/]+)(?:/(revision|tree)/([^/]+))?")
_FILE = re.compile(r"/([^/]+/[^/]+)/resolve/([^/]+)/(.+)")


def _digest(data):
    return hashlib.sha1(data).hexdigest()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.wfile.write(self.do_HEAD())
        if found := _FILE.fullmatch(self.path):
            self.server.fetched.append(unquote(found[3]))

    def do_HEAD(self):
        try:
            commit, body = self._content(urlsplit(self.path).path)
        except KeyError:
            self.send_response(404)
            self.send_header("X-Error-Code", "RevisionNotFound")
            body = b""
        else:
            self.send_response(200)
            self.send_header("X-Repo-Commit", commit)
            self.send_header("ETag", _digest(body))
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return body

    def _content(self, path):
        if found := _API.fullmatch(path):
            commit, files = self.server.revisions[found[1], unquote(found[3] or "main")]
            tree = [
                {"type": "file", "path": name, "size": len(data), "oid": _digest(data)}
                for name, data in files.items()
            ]
            answer = tree if found[2] == "tree" else {"id": found[1], "sha": commit}
            return commit, json.dumps(answer).encode()
        if found := _FILE.fullmatch(path):
            commit, files = self.server.revisions[found[1], unquote(found[2])]
            return commit, files[unquote(found[3])]
        raise KeyError(path)

    def log_message(self, *_):
        pass


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.revisions = {}
        self.fetched = []  # the names of the files that were sent

    def push(self, repository, files, branch="main"):
        """Makes a commit of a folder, or of bytes by their names. Gives its hash."""
        if not isinstance(files, dict):
            files = contents(files)
        commit = _digest(str(len(self.revisions)).encode())
        for revision in (branch, commit):
            self.revisions[repository, revision] = (commit, files)
        return commit


def contents(folder, prefix=""):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {prefix + path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@contextlib.contextmanager
def serving(monkeypatch, cache):
    with Hub() as hub:
        settings = {
            "ENDPOINT": hub.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": hub.url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(cache),
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
            "HF_HUB_DISABLE_TELEMETRY": True,
        }
        for name, value in settings.items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_hub, "_commits", {})
        thread = threading.Thread(target=hub.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield hub
        finally:
            hub.shutdown()
            thread.join()
