package io.github.paxoscommit;

import static io.github.paxoscommit.Suite.equal;
import static io.github.paxoscommit.Suite.fails;

import java.io.IOException;
import java.nio.charset.Charset;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;

final class ConfigTest implements AutoCloseable {
    private static final String TOKEN = "token_file = \"token\"\n";
    private static final String NODE = "[[nodes]]\nhttp = \"127.0.0.1:7401\"\n";

    private final Path dir = Files.createTempDirectory("config");
    private final Path file = dir.resolve("client.toml");

    ConfigTest() throws IOException {}

    private Config read(String text, Charset charset) throws IOException {
        return Config.read(Files.writeString(file, text, charset));
    }

    private void refused(String text, String message) {
        fails(IOException.class, message, () -> read(text, StandardCharsets.UTF_8));
    }

    void testEveryWayToWriteAFile() throws IOException {
        Config want = new Config(List.of(new Config.Address("::1", 7401)), dir.resolve("t#é"), null, false);
        for (String text : List.of(
                "# a\ntoken_file = \"t#é\" # b\n[[nodes]]\nname = \"n1\"\n\n[[ nodes ]]\nhttp=\"[::1]:7401\"",
                "'token_file'\t= 't#é'\nnodes = [\n {http = '[::1]:7401'}, # a\n]\nresources.name = 'host=db'\n",
                "token_file = \"\"\"\n./t\\\n  #\\u00e9\"\"\"\n[[nodes]]\nhttp = '''[::1]:7401'''\n[resources]\n")) {
            for (String charset : List.of("UTF-8", "UTF-16LE", "UTF-16BE")) {
                for (String variant : List.of(text, "\ufeff" + text.replace("\n", "\r\n"), text.replace('\n', '\r'))) {
                    equal(want, read(variant, Charset.forName(charset)));
                }
            }
        }
    }

    void testFaultsNameTheirLine() {
        refused(NODE, "token_file is missing");
        refused(TOKEN + "[[nodes]]\nname = \"n1\"\n", ":2: no entry of [[nodes]] has http");
        refused(TOKEN + TOKEN + NODE, ":2: this key is already set on line 1");
        refused(TOKEN + "cafile = \"ca.pem\"\n" + NODE, ":2: unknown key cafile");
        refused(TOKEN + NODE + "ca_file = \"ca.pem\"\n", ":4: ca_file belongs at the top");
        refused(TOKEN + NODE + "[resources]\nca_file = \"ca.pem\"\n", ":5: ca_file belongs at the top");
        refused(TOKEN + "plaintext = \"true\"\n" + NODE, ":2: plaintext must be true or false");
        refused(TOKEN + "plaintext = true\nca_file = \"c\"\n" + NODE, ":2: plaintext and ca_file exclude");
        refused(TOKEN + "cert_file = \"c\"\n" + NODE, ":2: cert_file needs ca_file");
        refused(TOKEN + NODE.replace("7401", "74010"), ":3: http: an address is HOST:PORT");
        refused(TOKEN + NODE + "address = \"127.0.0.1:7401\"\n", ":3: http is the same as a node's address");
        refused("token_file = token\n", ":1: expected a string in quotes");
        refused("token_file = “token”\n", ":1: retype U+201C");
        refused("token_file = \"token\n", ":1: the string has no closing quote");
        refused("token_file = \"C:\\Users\"\n", ":1: a backslash");
        refused(TOKEN + "# TLS\rca_file = \"c\"\n" + NODE, ":2: expected one kind of line end");
        refused("token_file = \"" + "ab".repeat(32) + "\"\n" + NODE, ":1: token_file: the value must be a path");
        refused("nodes = " + "[".repeat(100_000), ":1: the values are nested too deeply");
        fails(IOException.class, ":2: this line is not UTF-8", () -> read(TOKEN + "# é", StandardCharsets.ISO_8859_1));
    }

    /** This only reads the file, and dials nothing. */
    void testPlainTextBeyondLoopbackMustBeAskedFor() throws IOException {
        String remote = NODE.replace("127.0.0.1", "192.0.2.1");
        refused(TOKEN + remote, ":3: plain text is refused beyond loopback");
        equal(true, read(TOKEN + "plaintext = true\n" + remote, StandardCharsets.UTF_8).plaintext());
    }

    void testTheLastGoodTokenStaysInForce() throws IOException {
        Config config = read(TOKEN + NODE, StandardCharsets.UTF_8);
        fails(IOException.class, "token: no such file", () -> new Credentials(config));
        Files.writeString(config.tokenFile(), "\ufefffirst\r\n", StandardCharsets.UTF_16LE);
        Credentials credentials = new Credentials(config);
        for (String faulty : List.of("", "two\nlines")) {
            Files.writeString(config.tokenFile(), faulty);
            credentials.expire();
            equal("first", credentials.token());
        }
        Files.writeString(config.tokenFile(), " second\n");
        credentials.expire();
        equal("second", credentials.token());
    }

    @Override
    public void close() throws IOException {
        Files.deleteIfExists(dir.resolve("token"));
        Files.delete(file);
        Files.delete(dir);
    }
}
