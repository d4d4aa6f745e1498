"""Usage: PORT OUTPUT PEM. An HTTPS server that appends each gzipped body to OUTPUT."""

import gzip
import ssl
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    not_before = None

    def do_POST(self):
        body = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
        assert self.headers["Content-Encoding"] == "gzip"
        assert self.headers["Content-Type"] == "application/x-ndjson"
        if Handler.not_before is None:
            Handler.not_before = time.monotonic() + 1
            return self.answer(429)
        if time.monotonic() < Handler.not_before:
            body = b'{"event": "RetriedTooSoon"}\n'
        if self.headers["Authorization"] != "Bearer hunter2":
            return self.answer(401)
        if b"poison" in body:
            return self.answer(400)
        with open(sys.argv[2], "ab") as output:
            output.write(body)
        self.answer(200)

    def answer(self, status):
        self.send_response(status)
        self.send_header("Retry-After", "1")
        self.send_header("Content-Length", "0")
        self.end_headers()


server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler)
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(sys.argv[3])
server.socket = tls.wrap_socket(server.socket, server_side=True)
server.serve_forever()
