"""Connections to the nodes, and requests that move from one node to the next."""
import http.client
import json
import os
import selectors
import socket
import ssl
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

from ._config import PLAINTEXT, Config, Keyring, Node, is_loopback
from ._errors import describe

Reply = dict[str, Any]

MAX_REPLY = 4 << 20
MAX_IDLE = 8  # connections kept for each node
FIRST_WAIT = 1.5  # seconds for a node's reply. It doubles in each round in which a node was too slow.
PAUSE = 0.05  # seconds between the first two rounds. It doubles up to MAX_PAUSE.
MAX_PAUSE = 0.5
NETWORK_ERRORS = (OSError, http.client.HTTPException)
WRONG_PORT = "this is not a node's HTTP port: check http under [[nodes]], which is not the port of address or gossip"


class Failure(Exception):
    """No usable reply. It is permanent if asking again at once would not help."""

    def __init__(self, reason: str, permanent: bool = False, sent: bool = False) -> None:
        super().__init__(reason)
        self.permanent = permanent
        self.sent = sent  # whether the request may have reached a node


class _Response(http.client.HTTPResponse):
    def begin(self) -> None:
        # A node's other ports send a short frame and reset the connection, so a read of a whole line would lose it.
        if not b"HTTP/".startswith(self.fp.peek(1)[:5]):
            raise Failure(WRONG_PORT, permanent=True)
        super().begin()


class Link:
    """One kept-alive connection to a node. One thread uses it at a time."""

    def __init__(self, node: Node, sock: socket.socket, keyring: Keyring) -> None:
        self.socket = sock
        self._keyring = keyring
        self._http = http.client.HTTPConnection(node.host, node.port)
        self._http.auto_open = 0  # it would reconnect without TLS
        self._http.sock = sock
        self._http.response_class = _Response
        self._response: http.client.HTTPResponse | None = None
        self._token = ""

    def send(self, path: str, body: bytes, timeout: float) -> http.client.HTTPResponse:
        """Posts a request, and returns when the reply's headers have come."""
        self._token = self._keyring.current().token
        self.socket.settimeout(timeout)
        # Headers are sent in Latin-1, so this gives the node the token's own bytes.
        bearer = "Bearer " + self._token.encode().decode("latin-1")
        try:
            self._http.request("POST", path, body, {"Authorization": bearer, "Content-Type": "application/json"})
            self._response = self._http.getresponse()
        except ssl.SSLError as error:
            # Only the protocol's port wants a client's certificate, and in TLS 1.3 it says so after the handshake.
            if getattr(error, "reason", None) == "TLSV13_ALERT_CERTIFICATE_REQUIRED":
                raise Failure(WRONG_PORT, permanent=True) from None
            raise
        return self._response

    def read(self, response: http.client.HTTPResponse) -> Reply:
        """Returns the body of a successful reply. For any other it raises Failure."""
        try:
            reply = json.loads(response.read(MAX_REPLY))
        except ValueError:
            reply = None
        if not isinstance(reply, dict):
            if response.status == 400 and not isinstance(self.socket, ssl.SSLSocket):
                raise Failure("it refuses plain HTTP: if the cluster has TLS, set ca_file to its ca.pem", True)
            raise Failure(f"status {response.status}, with a body that is not a node's", 400 <= response.status < 500)
        if response.status in (200, 201):
            return reply
        permanent = 400 <= response.status < 500 or "resource" in reply
        if response.status == 401:
            permanent = self._keyring.current(reread=True).token == self._token
        raise Failure(str(reply.get("detail") or f"status {response.status}"), permanent)

    def reusable(self) -> bool:
        """Reports whether the last reply has been read, and the node has not closed the connection since."""
        if self._http.sock is None or not (self._response and self._response.isclosed()):
            return False
        # select() would fail for a descriptor above 1023.
        with getattr(selectors, "PollSelector", selectors.SelectSelector)() as selector:
            selector.register(self.socket, selectors.EVENT_READ)
            return not selector.select(0)

    def close(self) -> None:
        if self._response:
            self._response.close()
        self._http.close()


class Nodes:
    """One process's connections to a cluster. It is safe for concurrent use."""

    def __init__(self, config: Config, keyring: Keyring) -> None:
        self.all = config.nodes
        # The node to ask first. Processes start at different ones, to spread the load.
        self.preferred = int.from_bytes(os.urandom(2)) % len(self.all)
        self._plaintext = config.plaintext
        self._keyring = keyring
        self._lock = threading.RLock()
        self._idle: list[list[Link]] = [[] for _ in self.all]
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
        self._closed = False

    def ask(self, path: str, body: Reply | None, seconds: float, accept: Callable[[Reply], None]) -> Reply:
        """Posts to one node after another, until `accept` takes a reply by not raising Failure.

        It asks every node at least once. It raises Failure when the time is up, or when all have refused for good.
        """
        data = b"" if body is None else json.dumps(body).encode()
        deadline = time.monotonic() + seconds
        wait, pause, sent = FIRST_WAIT, PAUSE, False
        while True:
            failures: dict[Node, Failure] = {}
            began, first = time.monotonic(), self.preferred
            for step in range(len(self.all)):
                index = (first + step) % len(self.all)
                timeout = max(FIRST_WAIT, min(wait, deadline - time.monotonic()))
                try:
                    return self._post(index, path, data, timeout, accept)
                except Failure as failure:
                    failures[self.all[index]] = failure
                    sent = sent or failure.sent
            failed = summarize(failures)
            if failed.permanent or time.monotonic() + pause >= deadline:
                failed.sent = sent
                raise failed
            if time.monotonic() - began >= wait:
                wait *= 2
            time.sleep(pause)
            pause = min(2 * pause, MAX_PAUSE)

    def _post(self, index: int, path: str, data: bytes, wait: float, accept: Callable[[Reply], None]) -> Reply:
        link = self._take(index) or self.dial(index, wait)
        try:
            reply = link.read(link.send(path, data, wait))
            accept(reply)
        except BaseException as error:
            link.close()
            if isinstance(error, (Failure, *NETWORK_ERRORS)):
                raise Failure(describe(error), isinstance(error, Failure) and error.permanent, sent=True) from None
            raise
        with self._lock:
            if self._closed or len(self._idle[index]) >= MAX_IDLE:
                link.close()
            else:
                self._idle[index].append(link)
        return reply

    def _take(self, index: int) -> Link | None:
        tls = self._keyring.current().tls
        with self._lock:
            while self._idle[index]:
                link = self._idle[index].pop()
                # A connection that an earlier CA vouched for is not used again.
                if getattr(link.socket, "context", None) is tls and link.reusable():
                    return link
                link.close()
        return None

    def dial(self, index: int, timeout: float) -> Link:
        """Opens a connection, or raises Failure."""
        node, tls = self.all[index], self._keyring.current().tls
        try:
            addresses = socket.getaddrinfo(node.host, node.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise Failure(f"{node.host}: {describe(error)}") from None
        failure = Failure(PLAINTEXT, permanent=True)
        for family, _, _, _, address in addresses:
            if tls or self._plaintext or is_loopback(str(address[0])):
                try:
                    return Link(node, self._connect(family, address, node.host, tls, timeout), self._keyring)
                except ssl.SSLError as error:
                    failure = Failure(_describe_tls(error), permanent=self._keyring.current(reread=True).tls is tls
                                      and not isinstance(error, ssl.SSLEOFError))
                except OSError as error:
                    failure = Failure(describe(error))
        raise failure

    def _connect(self, family: int, address: Any, host: str, tls: ssl.SSLContext | None,
                 timeout: float) -> socket.socket:
        sock = socket.socket(family)
        try:
            if tls:
                sock = tls.wrap_socket(sock, server_hostname=host.rstrip("."))
            with self._lock:
                self._sockets.add(sock)
            sock.settimeout(timeout)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.connect(address)
        except BaseException:
            sock.close()
            raise
        return sock

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for links in self._idle:
                while links:
                    links.pop().close()

    def abandon(self) -> None:
        """Closes a forked child's copies of the sockets, which would hide the parent's death from the nodes.

        It sends nothing, and takes no lock, since the threads that held the parent's locks are not in the child.
        """
        for sock in list(self._sockets):
            if sock.fileno() >= 0:
                os.close(sock.detach())


def _describe_tls(error: ssl.SSLError) -> str:
    """Says which setting a failed handshake points to, which OpenSSL's own words do not."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return (f"its certificate is not accepted ({error.verify_message}): "
                "ca_file must be this cluster's ca.pem, and the certificate must name the host in http")
    if getattr(error, "reason", None) in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return "it does not speak TLS: check the port in http, or remove ca_file if the cluster has no TLS"
    return describe(error)


def summarize(failures: dict[Node, Failure]) -> Failure:
    """Makes one failure of a round's, and gives each reason once."""
    names: dict[str, list[str]] = {}
    for node, failure in failures.items():
        names.setdefault(str(failure), []).append(node.name)
    reason = "; ".join(f"{', '.join(sorted(nodes))}: {text}" for text, nodes in names.items())
    return Failure(reason, all(failure.permanent for failure in failures.values()))
