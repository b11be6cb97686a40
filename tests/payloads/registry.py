"""A small schema registry on loopback, which follows Confluent's documented API as far as clients here use it."""

import json
import ssl
import subprocess
from urllib.parse import unquote, urlsplit

from tests.loopback import LoopbackServer, QuietHandler


def self_signed(folder):
    """A server's TLS context for 127.0.0.1, with the files of its certificate and key."""
    pem, key = folder / "own.pem", folder / "own.key"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a -addext"
    command = ["openssl", *request.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", pem]
    subprocess.run(command, check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pem)
    context.load_cert_chain(pem, key)
    return context, pem, key


class WebServer(LoopbackServer):
    """Subclasses give `answer(method, path, headers, body)`, which returns a status and a JSON body."""

    def __init__(self, tls=None):
        self.requests, owner = [], self

        class Handler(QuietHandler):
            def serve(self):
                owner.requests.append(f"{self.command} {self.path}")
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, answer = owner.answer(self.command, self.path, self.headers, body)
                self.send_response(status)
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                self.wfile.write(json.dumps(answer).encode())

            do_GET = do_POST = do_CONNECT = serve

        super().__init__(Handler, tls)
        self._server.handle_error = lambda *_: None  # a client that hangs up


class Registry(WebServer):
    def __init__(self, authorization=None, tls=None):
        super().__init__(tls)
        self.authorization, self.outage = authorization, None
        self.schemas, self.subjects = [], {}

    def add(self, subject, schema, kind="AVRO", references=()):
        """Returns the schema's id."""
        entry = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        entry |= {"schemaType": kind} if kind != "AVRO" else {}
        entry |= {"references": list(references)} if references else {}
        self.schemas += [] if entry in self.schemas else [entry]
        number, versions = self.schemas.index(entry) + 1, self.subjects.setdefault(subject, [])
        versions += [] if number in versions else [number]
        return number

    def answer(self, method, path, headers, body):
        if self.outage:
            return self.outage
        if headers["Authorization"] != self.authorization:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        match method, [unquote(part) for part in urlsplit(path).path.split("/")[1:]]:
            case "GET", ["schemas", "ids", number]:
                if int(number) > len(self.schemas):
                    return 404, {"error_code": 40403, "message": "Schema not found"}
                return 200, self.schemas[int(number) - 1]
            case "GET", ["subjects", subject, "versions", version]:
                if subject not in self.subjects:
                    return 404, {"error_code": 40401, "message": "Subject not found"}
                return 200, self._version(subject, self.subjects[subject][int(version) - 1])
            case "POST", ["subjects", subject, *_]:
                given = json.loads(body)
                number = self.add(subject, given["schema"], given.get("schemaType", "AVRO"), given.get("references"))
                return 200, self._version(subject, number)
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _version(self, subject, number):
        version = self.subjects[subject].index(number) + 1
        return {"subject": subject, "version": version, "id": number, **self.schemas[number - 1]}
