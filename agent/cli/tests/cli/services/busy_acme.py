"""An ACME server that opens accounts, and tells every order to come back in an hour."""

import json
import os
import ssl
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

URL = "https://display:14000"


class Handler(BaseHTTPRequestHandler):
    """Answers by the path alone."""

    def answer(self) -> None:
        """Notes each order in a file."""
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, body = 200, {name: f"{URL}/{name}" for name in ["newNonce", "newAccount", "newOrder"]}
        if self.path == "/newAccount":
            status, body = 201, {"status": "valid"}
        if self.path == "/newOrder":
            with open("orders", "a", encoding="utf-8") as orders:
                orders.write("order\n")
            status, body = 429, {"type": "urn:ietf:params:acme:error:rateLimited"}
        self.send_response(status)
        self.send_header("Replay-Nonce", os.urandom(12).hex())
        self.send_header("Location", f"{URL}/account")
        self.send_header("Content-Length", str(len(json.dumps(body))))
        if status == 429:
            self.send_header("Retry-After", "3600")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(json.dumps(body).encode())

    do_GET = do_HEAD = do_POST = answer


os.chdir(sys.argv[1])
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain("acme.pem", "key")
server = HTTPServer(("", 14000), Handler)
server.socket = tls.wrap_socket(server.socket, server_side=True)
server.serve_forever()
