"""A completion server of known timing, for testing the load client. A prompt's length picks its behaviour."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

TTFT, TPOT = 0.1, 0.04
IN_FOURS, REFUSED, CUT, SILENT, BROKEN = 11, 12, 13, 14, 15


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, body=None):
        self.send_response(status)
        if status == 429:
            self.send_header("Retry-After", "1")
        self.end_headers()
        if body:
            self.wfile.write(json.dumps(body).encode())

    def do_GET(self):
        if self.server.key and self.headers["Authorization"] != f"Bearer {self.server.key}":
            self.answer(401)
        elif self.path == "/v1/models":
            self.answer(200, {"data": [{"id": self.server.model, "max_model_len": 500}]})
        else:
            self.answer(404)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        return self.complete(body) if self.path == "/v1/completions" else self.answer(404)

    def send_chunk(self, sent, total):
        choice = {"text": "x", "finish_reason": "length" if sent == total else None}
        with suppress(OSError):
            self.wfile.write(
                f"data: {json.dumps({'choices': [choice], 'usage': {'completion_tokens': sent}})}\n\n".encode()
            )

    def complete(self, body):
        self.server.seen.append(body | {"priority": self.headers["X-Vllm-Priority"], "at": time.monotonic()})
        self.server.together.wait(60)
        kind, total = self.server.kind or len(body["prompt"]), body["max_tokens"]
        if self.server.text_only and not isinstance(body["prompt"], str):
            return self.answer(400)
        if kind in (REFUSED, BROKEN):
            return self.answer(429 if kind == REFUSED else 500)
        self.answer(200)
        began = time.monotonic()
        for sent in range(1, total + 1, 4 if kind == IN_FOURS else 1):
            if sent == 3 and kind in (CUT, SILENT):
                return self.rfile.read(1 if kind == SILENT else 0) or None  # which ends when the client leaves
            time.sleep(max(0, began + TTFT + TPOT * (sent - 1) - time.monotonic()))
            self.send_chunk(sent, total)
        return None


@contextmanager
def serving(handler=Handler, together=1, **settings):
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    vars(server).update({"key": None, "kind": None, "model": "timed", "text_only": False, "seen": [], **settings})
    server.together = threading.Barrier(together)  # No request is answered until this many have come.
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
