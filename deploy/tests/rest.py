"""Stands in for the two REST APIs that `deploy` calls, on the same project as gcloud's stand-in."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from stand_in import TOKEN, Json, project_in


class Server(HTTPServer):
    def __init__(self, folder: str) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder = folder


class Handler(BaseHTTPRequestHandler):
    server: Server

    def answer(self, state: Json) -> Json:
        url = urlsplit(self.path)
        name = unquote(url.path).split("/", 2)[2]
        body = json.loads(self.rfile.read(int(self.headers.get("content-length", 0))) or "{}")
        kind = "fields" if "/fields/" in name else name.split("/")[2]
        if self.command == "GET":
            # A page has one item, to show that the others are fetched.
            start = int(parse_qs(url.query).get("pageToken", ["0"])[0])
            items = list(state[kind].values())[start:]
            return {kind: items[:1]} | ({"nextPageToken": str(start + 1)} if items[1:] else {})
        if self.command == "POST":
            name += f"/{len(state[kind])}"
        resource: Json = body | {"name": name}
        state[kind][name] = resource
        return resource

    def serve(self) -> None:
        with project_in(self.server.folder, [self.command, self.path]) as state:
            is_signed = self.headers["authorization"] == f"Bearer {TOKEN}"
            reply = json.dumps(self.answer(state) if is_signed else {}).encode()
        self.send_response(200 if is_signed else 401)
        self.send_header("content-length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_PATCH = do_POST = serve

    def log_message(self, *_: object) -> None:
        pass
