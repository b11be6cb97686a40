"""A web hook on loopback that keeps what it is sent."""

from tests.loopback import LoopbackServer, QuietHandler


class Endpoint(LoopbackServer):
    def __init__(self, status=200, headers=None):
        """`status` is a number, or a function of the body."""
        self.status, self.refused = status, 0
        self.bodies, self.requests = [], []
        endpoint = self

        class Handler(QuietHandler):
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

        super().__init__(Handler)
