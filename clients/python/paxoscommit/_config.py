"""Reading client.toml, and following the credentials that it names."""
import codecs
import difflib
import ipaddress
import os
import re
import ssl
import time
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ._errors import Error

MAX_FILE = 1 << 20
REREAD_SECONDS = 0.5
PLAINTEXT = ("plain text is refused beyond loopback: set ca_file for TLS, "
             "or plaintext = true on a network that you trust")

_TOP_KEYS = ("token_file", "admin_key_file", "ca_file", "cert_file", "key_file", "plaintext", "nodes", "resources",
             "name", "data_dir", "listen", "gossip_listen", "http_listen", "node_key_file", "retention", "join")
_NODE_KEYS = ("name", "address", "gossip", "http")
_LOOKS_SECRET = re.compile(r"^\s*[0-9a-f]{64}\s*$|.://|-----BEGIN")
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|(\w[\w.-]{0,252})):([0-9]{1,5})", re.ASCII)
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]*)-----END CERTIFICATE-----")


@dataclass(frozen=True)
class Node:
    name: str
    host: str
    port: int


@dataclass(frozen=True)
class Config:
    nodes: tuple[Node, ...]  # those that have an HTTP address
    token_file: str
    ca_file: str | None
    plaintext: bool


def load(path: str) -> Config:
    """Reads and checks a file. No error quotes a value, since any may be a secret."""
    text = read_text(path)
    try:
        return _check(tomllib.loads(text), os.path.dirname(os.path.abspath(path)))
    except tomllib.TOMLDecodeError as error:
        raise Error(_syntax_error(path, text, str(error))) from None
    except Error as error:
        raise Error(f"{path}: {error}") from None


def _syntax_error(path: str, text: str, message: str) -> str:
    advice = 'a setting is written key = "value", and only once'
    if position := re.search(r"at line (\d+), column (\d+)\)$", message):
        line, column = map(int, position.groups())
        path += f":{line}"
        character = text.split("\n")[line - 1][column - 1:column]
        if not character.isascii():
            advice = f"retype U+{ord(character):04X} as a plain space, quote or letter"
    return f"{path}: not valid TOML: {advice}"


def _check(top: dict[str, Any], directory: str) -> Config:
    _refuse_unknown(top, _TOP_KEYS)
    resources = top.get("resources")
    for key, value in resources.items() if isinstance(resources, dict) else ():
        if key in _TOP_KEYS and not re.search(r"^\s*(env|file):|://|=|@", str(value)):
            raise _misplaced(key)
    nodes = _nodes(top.get("nodes", []))
    token_file, ca_file = _path(top, "token_file", directory), _path(top, "ca_file", directory)
    plaintext = top.get("plaintext", False)
    if token_file is None:
        raise Error("the key token_file is missing")
    if not isinstance(plaintext, bool):
        raise Error("plaintext must be true or false, without quotes")
    if ca_file and plaintext:
        raise Error("plaintext and ca_file exclude each other")
    if not ca_file and ("cert_file" in top or "key_file" in top):
        raise Error("cert_file and key_file need ca_file, which turns TLS on")
    for node in nodes:
        # A host's name is checked when it has been resolved.
        if not ca_file and not plaintext and is_loopback(node.host) is False:
            raise Error(f"node {node.name}: {PLAINTEXT}")
    return Config(nodes, token_file, ca_file, plaintext)


def _refuse_unknown(table: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key in known:
            continue
        if key in _TOP_KEYS:
            raise _misplaced(key)
        if _LOOKS_SECRET.search(key):
            raise Error(f"unknown key; the keys here are {', '.join(known)}")
        nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]
        raise Error(f"unknown key {key[:64]!r}; the nearest valid one is {nearest!r}")


def _misplaced(key: str) -> Error:
    return Error(f"{key} belongs at the top of the file, before the first [heading]")


def _path(table: dict[str, Any], key: str, directory: str) -> str | None:
    value = table.get(key)
    if value is None:
        return None
    if not isinstance(value, str) or not value or "\0" in value:
        raise Error(f"{key} must be a path, in quotes")
    if _LOOKS_SECRET.search(value):
        raise Error(f"{key} must be a path, not a credential or a URL")
    return os.path.normpath(os.path.join(directory, value))


def _nodes(tables: object) -> tuple[Node, ...]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise Error("nodes must be tables, each under the heading [[nodes]]")
    nodes = []
    other_ports = {str(table.get(key)): key for table in tables for key in ("address", "gossip")}
    for number, table in enumerate(tables, 1):
        _refuse_unknown(table, _NODE_KEYS)
        name = table.get("name")
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name, re.ASCII):
            raise Error(f'node number {number} needs a name of ASCII letters, digits, "_" and "-"')
        if "http" in table:
            address = _ADDRESS.fullmatch(str(table["http"]))
            if not address or not 0 < int(address[3]) < 65536:
                raise Error(f'node {name}: http must be HOST:PORT, such as "127.0.0.1:7401" or "[::1]:7401"')
            if key := other_ports.get(address[0]):
                raise Error(f"node {name}: http is the same as a node's {key}, but the HTTP API has a port of its own")
            nodes.append(Node(name, address[1] or address[2], int(address[3])))
    if not nodes:
        raise Error('this client uses the HTTP API, so at least one of the [[nodes]] needs http = "HOST:PORT"')
    return tuple(dict.fromkeys(nodes))


def is_loopback(host: str) -> bool | None:
    """Returns None if host is a name and not an IP address."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def read_text(path: str) -> str:
    """Returns the text of a UTF-8 or UTF-16 file, with "\\n" line ends and no byte-order mark."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE + 1)
    except OSError as error:
        if _LOOKS_SECRET.search(path):
            raise Error("a file's path is needed, not a credential or a URL") from None
        raise Error(f"{path}: {error.strerror}") from None
    if len(data) > MAX_FILE:
        raise Error(f"{path}: the file is over the limit of {MAX_FILE} bytes")
    # Without a byte-order mark, UTF-16 shows in the zero byte of a first character that is in ASCII.
    encoding = "utf-8"
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:2] == b"\0":
        encoding = "utf-16-le"
    elif data.startswith((codecs.BOM_UTF16_BE, b"\0")):
        encoding = "utf-16-be"
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = 1 + data.count(b"\n", 0, error.start)
        raise Error(f"{path}:{line}: this line is not {encoding.upper()}; save the file as UTF-8") from None
    if "\0" in text:
        raise Error(f"{path}: the file holds a NUL byte, which text does not; save the file as UTF-8")
    return text.replace("\r\n" if "\n" in text else "\r", "\n")


@dataclass(frozen=True)
class Credentials:
    token: str = field(repr=False)
    tls: ssl.SSLContext | None


class Keyring:
    """Follows the token and the CA as their files change. It takes no lock, so a fork cannot leave one held."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._loaded: tuple[str, ssl.SSLContext] | None = None  # the CA file's text, and what was made of it
        self._current = Credentials(self._read_token(), self._read_tls())
        self._read_at = time.monotonic()

    def current(self, reread: bool = False) -> Credentials:
        """Returns what the files hold. A faulty file keeps its last good content, and does not hold up the other."""
        if reread or time.monotonic() - self._read_at >= REREAD_SECONDS:
            self._read_at = time.monotonic()
            token, tls = self._current.token, self._current.tls
            with suppress(Error):
                token = self._read_token()
            with suppress(Error):
                tls = self._read_tls()
            self._current = Credentials(token, tls)
        return self._current

    def _read_token(self) -> str:
        # The overlap file of a rotation lists what else the nodes accept. A caller has no use for it.
        token = read_text(self._config.token_file).strip()
        if not token or not token.isprintable():
            raise Error(f"{self._config.token_file}: the file must hold the token, on one line, and nothing else")
        return token

    def _read_tls(self) -> ssl.SSLContext | None:
        path = self._config.ca_file
        if path is None:
            return None
        text = read_text(path)
        if self._loaded and self._loaded[0] == text:
            return self._loaded[1]
        fault = Error(f"{path} must hold whole PEM certificates, each from BEGIN CERTIFICATE to END CERTIFICATE")
        # The blocks are written anew, which repairs the indents and the joints that pasting leaves.
        blocks = ["\n".join(body.split()) for body in _CERTIFICATE.findall(text)]
        if not blocks or len(blocks) != text.count("BEGIN CERTIFICATE-"):
            raise fault
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the CA may itself have been issued by another
        try:
            for block in blocks:
                context.load_verify_locations(cadata=f"{ssl.PEM_HEADER}\n{block}\n{ssl.PEM_FOOTER}\n")
        except ssl.SSLError:
            raise fault from None
        self._loaded = (text, context)
        return context
