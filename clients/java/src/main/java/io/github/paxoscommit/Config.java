package io.github.paxoscommit;

import java.io.IOException;
import java.net.InetAddress;
import java.nio.file.InvalidPathException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/**
 * What an HTTP caller needs from client.toml.
 *
 * @param caFile null if the cluster has no TLS
 */
record Config(List<Address> nodes, Path tokenFile, Path caFile, boolean plaintext) {
    static final String PLAINTEXT_REFUSED = "plain text is refused beyond loopback: "
            + "set ca_file for TLS, or plaintext = true on a network that you trust";

    private static final List<String> TOP_KEYS = List.of("token_file", "admin_key_file", "ca_file", "cert_file",
            "key_file", "plaintext", "nodes", "resources", "name", "data_dir", "listen", "gossip_listen",
            "http_listen", "node_key_file", "retention", "join");
    private static final List<String> NODE_KEYS = List.of("name", "address", "gossip", "http");
    private static final Pattern ADDRESS =
            Pattern.compile("(?:\\[([0-9A-Fa-f.]*:[0-9A-Fa-f:.]+)]|(\\w[\\w.-]{0,252})):(\\d{1,5})");
    private static final Pattern IP = Pattern.compile("\\d+\\.\\d+\\.\\d+\\.\\d+|.*:.*");
    private static final Pattern SECRET = Pattern.compile("^\\s*[0-9a-f]{64}\\s*$|.://|-----BEGIN");

    /** Where a node serves HTTP. */
    record Address(String host, int port) {
        @Override
        public String toString() {
            return (host.contains(":") ? "[" + host + "]" : host) + ":" + port;
        }
    }

    static Config read(Path file) throws IOException {
        Section top = new Section(file, Toml.read(file));
        top.refuseUnknownKeys(TOP_KEYS);
        refuseMisplacedSettings(top);
        List<Section> entries = top.sections("nodes");
        for (Section entry : entries) {
            entry.refuseUnknownKeys(NODE_KEYS);
        }
        Path tokenFile = top.path("token_file");
        Path caFile = top.path("ca_file");
        boolean plaintext = Boolean.TRUE.equals(top.get("plaintext", Boolean.class, "true or false, without quotes"));
        if (tokenFile == null) {
            throw top.fault("token_file", "the key token_file is missing");
        }
        if (caFile != null && plaintext) {
            throw top.fault("plaintext", "plaintext and ca_file exclude each other");
        }
        for (String key : List.of("cert_file", "key_file")) {
            if (caFile == null && top.path(key) != null) {
                throw top.fault(key, key + " needs ca_file, which turns TLS on");
            }
        }
        List<Address> nodes = new ArrayList<>();
        for (Section entry : entries) {
            String http = entry.text("http");
            if (http != null) {
                nodes.add(address(entry, http, caFile == null && !plaintext));
                refuseOtherPort(entry, http, entries);
            }
        }
        if (nodes.isEmpty()) {
            throw top.fault("nodes", "no entry of [[nodes]] has http = \"HOST:PORT\", which this client needs");
        }
        return new Config(nodes.stream().distinct().toList(), tokenFile, caFile, plaintext);
    }

    /** TOML takes a setting that was added at the end of the file for part of the last table. */
    private static void refuseMisplacedSettings(Section top) throws IOException {
        Toml.Table table = top.get("resources", Toml.Table.class, "a table, under the heading [resources]");
        if (table == null) {
            return;
        }
        for (String name : table.values.keySet()) {
            boolean isResource = table.values.get(name) instanceof String url
                    && url.matches("(?s).+(://|=|@).*|(env|file):.*");
            if (TOP_KEYS.contains(name) && !isResource) {
                throw new Section(top.file(), table).misplaced(name);
            }
        }
    }

    private static void refuseOtherPort(Section entry, String http, List<Section> entries) throws IOException {
        for (String key : List.of("address", "gossip")) {
            if (entries.stream().anyMatch(other -> http.equals(other.table().values.get(key)))) {
                throw entry.fault("http",
                        "http is the same as a node's " + key + ", but the HTTP API has a port of its own");
            }
        }
    }

    private static Address address(Section entry, String text, boolean loopbackOnly) throws IOException {
        Matcher parts = ADDRESS.matcher(text);
        int port = parts.matches() ? Integer.parseInt(parts.group(3)) : 0;
        if (port < 1 || port > 65535) {
            throw entry.fault("http", "http: an address is HOST:PORT with a port from 1 to 65535, "
                    + "such as \"127.0.0.1:7401\" or \"[::1]:7401\"");
        }
        String host = parts.group(1) != null ? parts.group(1) : parts.group(2);
        // A host name is checked when it is dialled, by the address that it then has.
        if (loopbackOnly && IP.matcher(host).matches() && !InetAddress.getByName(host).isLoopbackAddress()) {
            throw entry.fault("http", PLAINTEXT_REFUSED);
        }
        return new Address(host, port);
    }

    /** One table of the file. Its getters return null for a key that is not set. */
    private record Section(Path file, Toml.Table table) {
        <T> T get(String key, Class<T> type, String wanted) throws IOException {
            Object value = table.values.get(key);
            if (value != null && !type.isInstance(value)) {
                throw fault(key, key + " must be " + wanted);
            }
            return type.cast(value);
        }

        String text(String key) throws IOException {
            return get(key, String.class, "a string, in quotes");
        }

        Path path(String key) throws IOException {
            String text = text(key);
            if (text == null) {
                return null;
            }
            if (text.isEmpty() || SECRET.matcher(text).find()) {
                throw fault(key, key + ": the value must be a path, and not empty, a credential or a URL");
            }
            try {
                return file.toAbsolutePath().resolveSibling(text).normalize();
            } catch (InvalidPathException e) {
                throw fault(key, key + ": " + e.getReason());
            }
        }

        List<Section> sections(String key) throws IOException {
            String wanted = "tables, each under the heading [[" + key + "]]";
            Toml.Array array = get(key, Toml.Array.class, wanted);
            List<Section> sections = new ArrayList<>();
            for (Object item : array == null ? List.of() : array.items()) {
                if (!(item instanceof Toml.Table entry)) {
                    throw fault(key, key + " must be " + wanted);
                }
                sections.add(new Section(file, entry));
            }
            return sections;
        }

        void refuseUnknownKeys(List<String> known) throws IOException {
            for (String key : table.values.keySet()) {
                if (known.contains(key)) {
                    continue;
                }
                if (TOP_KEYS.contains(key)) {
                    throw misplaced(key);
                }
                // A long key may be a secret that was pasted in the wrong place.
                String shown = key.matches("[\\w-]{1,15}") ? " " + key : "";
                throw fault(key, "unknown key" + shown + "; the keys here are " + String.join(", ", known));
            }
        }

        IOException misplaced(String key) {
            return fault(key, key + " belongs at the top of the file, before the first [heading]");
        }

        IOException fault(String key, String message) {
            return TextFile.fault(file, table.lines.getOrDefault(key, 0), message);
        }
    }
}
