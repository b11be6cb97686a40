"""A web hook on loopback that keeps what it is sent."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Endpoint:
    def __init__(self, status=200, headers=None):
        """`status` is a number, or a function of the body."""
        self.status, self.refused = status, 0
        self.bodies, self.requests = [], []
        endpoint = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body, status = self.rfile.read(int(self.headers["Content-Length"])), endpoint.status
                status = status(body) if callable(status) else status
                if status == 200:
                    endpoint.requests.append((self.path, self.headers))
                    endpoint.bodies.append(body.decode())
                else:
                    endpoint.refused += 1
                self.send_response(status)
                for name, value in {"Location": "/elsewhere", **(headers or {})}.items():
                    self.send_header(name, value)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
