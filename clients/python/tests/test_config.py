import os
import socket
import subprocess
import tempfile
import unittest
from pathlib import Path
from unittest import mock

import paxoscommit
import support
from paxoscommit import _config, _http

SECRET = "0123456789abcdef" * 4
GOOD = """token_file = "token"

[[nodes]]
name = "n1"
address = "127.0.0.1:7411"

[[nodes]]
name = "n2"
address = "[::1]:7412"
http = "[::1]:7402"

[resources]
a = "env:A"
name = "host=db dbname=x"
"""


class Files(unittest.TestCase):
    """Nothing here opens a connection."""

    def setUp(self):
        self.directory = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.path = self.directory / "client.toml"
        (self.directory / "token").write_text(SECRET + "\n")

    def load(self, text):
        self.path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return paxoscommit.connect(self.path)

    def test_a_node_that_is_listed_twice_counts_once(self):
        # The heartbeat pauses only when as many nodes have failed as there are.
        self.assertEqual(len(self.load(GOOD + GOOD[GOOD.index("[[nodes]]"):GOOD.index("[res")])._config.nodes), 1)

    def test_files_as_editors_save_them(self):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"):
            for end in ("\n", "\r\n", "\r"):
                (self.directory / "token").write_bytes(f" {SECRET}{end}".encode(encoding))
                cluster = self.load(GOOD.replace("\n", end).encode(encoding))
                self.assertEqual(cluster._config.nodes, (_config.Node("n2", "::1", 7402),))
                self.assertEqual(cluster._keyring.current().token, SECRET)

    def test_faults_are_named_and_secrets_are_not(self):
        for text, want in [
            ("", "at least one of the"),
            (GOOD.replace('token_file = "token"', ""), "token_file is missing"),
            (GOOD.replace("token_file", "tokenfile"), "nearest valid one is 'token_file'"),
            (GOOD.replace('"token"', f'"{SECRET}"'), "not a credential"),
            (GOOD.replace('"token"', SECRET), r"client.toml:1: not valid TOML"),
            (GOOD.replace('"token"', "“token”"), r"client.toml:1: .*U\+201C"),
            (GOOD.replace('"token"', '"absent"'), "absent: No such file"),
            (GOOD.replace('"token"', '"client.toml"'), "on one line"),
            (f"{SECRET} = 1\n" + GOOD, "unknown key"),
            (GOOD + 'ca_file = "ca.pem"', "belongs at the top"),
            (GOOD.replace("[::1]:7402", "http://[::1]:7402"), "node n2: http must be HOST:PORT"),
            (GOOD.replace("[::1]:7402", "[::1]:70000"), "node n2: http must be HOST:PORT"),
            (GOOD.replace("[::1]:7402", "127.0.0.1:7411"), "node n2: http is the same as a node's address"),
            (GOOD.replace("[::1]:7402", "192.0.2.1:7402"), "plain text is refused"),
            ('plaintext = "false"\n' + GOOD, "true or false"),
            ('plaintext = true\nca_file = "ca.pem"\n' + GOOD, "exclude each other"),
            ('cert_file = "client.pem"\n' + GOOD, "need ca_file"),
            ('ca_file = "token"\n' + GOOD, "whole PEM certificates"),
            (GOOD.encode() + "# café".encode("latin-1"), r"client.toml:15: .*not UTF-8"),
            ("#" * (1 << 21), "over the limit"),
        ]:
            with self.subTest(want), self.assertRaisesRegex(paxoscommit.Error, want) as caught:
                self.load(text)
            self.assertNotIn(SECRET, str(caught.exception))

    def test_plain_text_is_refused_for_what_a_name_resolves_to(self):
        resolved = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("192.0.2.1", 7402))]
        text = GOOD.replace("[::1]:7402", "localhost:7402")
        with mock.patch("socket.getaddrinfo", return_value=resolved), mock.patch("socket.socket") as fake:
            self.assertRaisesRegex(_http.Failure, "plain text is refused", self.load(text)._api().nodes.dial, 0, 1)
            fake.assert_not_called()
            self.load("plaintext = true\n" + text)._api().nodes.dial(0, 1)
            fake.return_value.connect.assert_called_once_with(("192.0.2.1", 7402))

    def test_a_faulty_token_file_keeps_the_last_good_token(self):
        keyring = self.load(GOOD)._keyring
        for text, want in [("", SECRET), ("one\ntwo", SECRET), ("new", "new")]:
            (self.directory / "token").write_text(text)
            self.assertEqual(keyring.current(reread=True).token, want)


class Credentials(unittest.TestCase):
    def setUp(self):
        self.config = Path(os.environ["PCNODE_TEST_TLS_CONFIG"])
        self.connection = support.connect(os.environ["PCNODE_TEST_TLS_URL"], "psycopg2")
        self.addCleanup(self.connection.close)

    def test_a_rotated_ca_is_followed(self):
        rotate = [os.environ["PCNODE_TEST_BINARY"], "rotate", "ca", "--grace", "1ms",
                  "--config", os.environ["PCNODE_TEST_TLS_ADMIN"]]
        old = (self.config.parent / "ca.pem").read_text()
        with paxoscommit.connect(self.config) as cluster:
            with cluster.transaction(a=self.connection) as tx:
                subprocess.run(rotate, check=True, capture_output=True)
            self.assertNotIn(old, (self.config.parent / "ca.pem").read_text())
            self.assertEqual(cluster.outcome(tx.id), "committed")
            for index in range(3):
                cluster._api().nodes.dial(index, 5).close()

    def test_a_wrong_token_and_a_pasted_ca(self):
        directory = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (directory / "client.toml").write_text(self.config.read_text())
        (directory / "token").write_text(SECRET)
        ca = (self.config.parent / "ca.pem").read_text().strip()
        (directory / "ca.pem").write_text("# für\n" + (ca + ca).replace("\n", "\r\n  "), encoding="utf-16")
        with paxoscommit.connect(directory / "client.toml") as cluster:
            with self.assertRaisesRegex(paxoscommit.Aborted, "n1, n2, n3: .*token") as caught:
                cluster.transaction(a=self.connection).__enter__()
            self.assertNotIn(SECRET, str(caught.exception))
            (directory / "token").write_text((self.config.parent / "token").read_text())
            with cluster.transaction(a=self.connection):
                pass
