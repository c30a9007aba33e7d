package io.github.paxoscommit;

import java.io.ByteArrayOutputStream;
import java.io.EOFException;
import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.Socket;
import java.net.SocketTimeoutException;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.HashMap;
import java.util.Locale;
import java.util.Map;
import java.util.function.BooleanSupplier;
import javax.net.ssl.SSLException;
import javax.net.ssl.SSLParameters;
import javax.net.ssl.SSLSocket;
import javax.net.ssl.SSLSocketFactory;

/**
 * One HTTP/1.1 connection to a node. The JDK's clients will not do, because they choose the connection for a request
 * and do not tell whether a failed request was sent. The heartbeat depends on the first, and the difference between
 * aborted and unknown on the second.
 */
final class HttpConnection implements AutoCloseable {
    private static final int POLL_MILLIS = 100;
    private static final int MAX_REPLY = 8 << 20;
    private static final Duration MAX_IDLE = Duration.ofSeconds(30); // half of what a node allows

    record Reply(int status, Json body) {
        String problem() {
            return "status " + status + (body.text("detail").isEmpty() ? "" : ": " + body.text("detail"));
        }
    }

    private final Config.Address address;
    private final Credentials credentials;
    private final SSLSocketFactory tls;
    private final Socket tcp;
    private final Socket socket;
    private final byte[] buffer = new byte[8192];
    private int position;
    private int limit;
    private Deadline idleLimit = Deadline.after(MAX_IDLE);

    // These describe the request in flight.
    private final Map<String, String> headers = new HashMap<>();
    private BooleanSupplier keepWaiting;
    private String token;
    private int status;
    private int received;

    HttpConnection(Config.Address address, Config config, Credentials credentials, Duration timeout)
            throws IOException {
        this.address = address;
        this.credentials = credentials;
        tls = credentials.tls();
        tcp = dial(address, tls == null && !config.plaintext(), (int) timeout.toMillis());
        try {
            tcp.setTcpNoDelay(true);
            tcp.setSoTimeout((int) timeout.toMillis());
            socket = tls == null ? tcp : handshake();
            socket.setSoTimeout(POLL_MILLIS);
        } catch (IOException e) {
            credentials.expire();
            tcp.close();
            // Certificates that have just been rotated are no mistake.
            throw tls == credentials.tls() ? Misconfigured.explain(e) : e;
        }
    }

    private static Socket dial(Config.Address address, boolean loopbackOnly, int timeoutMillis) throws IOException {
        IOException failure = new Misconfigured(Config.PLAINTEXT_REFUSED);
        for (InetAddress ip : InetAddress.getAllByName(address.host())) {
            if (loopbackOnly && !ip.isLoopbackAddress()) {
                continue;
            }
            Socket socket = new NodeSocket();
            try {
                socket.connect(new InetSocketAddress(ip, address.port()), timeoutMillis);
                return socket;
            } catch (IOException e) {
                socket.close();
                failure = e;
            }
        }
        throw failure;
    }

    private Socket handshake() throws IOException {
        SSLSocket secure = (SSLSocket) tls.createSocket(tcp, address.host(), address.port(), true);
        SSLParameters parameters = secure.getSSLParameters();
        parameters.setEndpointIdentificationAlgorithm("HTTPS");
        parameters.setProtocols(new String[] {"TLSv1.3"});
        secure.setSSLParameters(parameters);
        secure.startHandshake();
        return secure;
    }

    /** Sends a request, and returns the status once the headers have come. It gives up when keepWaiting is false. */
    int post(String path, String body, BooleanSupplier keepWaiting) throws IOException {
        this.keepWaiting = keepWaiting;
        received = 0;
        headers.clear();
        token = credentials.token();
        String request = "POST " + path + " HTTP/1.1\r\nHost: " + address
                + "\r\nAuthorization: Bearer " + token
                + "\r\nContent-Type: application/json\r\nContent-Length: "
                + body.getBytes(StandardCharsets.UTF_8).length + "\r\n\r\n" + body;
        socket.getOutputStream().write(request.getBytes(StandardCharsets.UTF_8));
        status = readStatus();
        for (String line = readLine(); !line.isEmpty(); line = readLine()) {
            String[] parts = line.toLowerCase(Locale.ROOT).split(":", 2);
            headers.put(parts[0], parts[parts.length - 1].strip());
        }
        if (status == 401) {
            credentials.expire();
        }
        return status;
    }

    private int readStatus() throws IOException {
        // A node's other ports send a short frame and reset the connection, so a read of a whole line would lose it.
        if (read() != 'H') {
            throw new Misconfigured(Misconfigured.WRONG_PORT);
        }
        String[] statusLine = ("H" + readLine()).split(" ", 3);
        if (statusLine.length < 2 || !statusLine[0].startsWith("HTTP/1.")) {
            throw new IOException("the reply is not HTTP");
        }
        return number(statusLine[1], 10);
    }

    /** Reads the rest of a reply that refuses a heartbeat, and returns the failure that it stands for. */
    IOException refusal() throws IOException {
        Reply reply = finish();
        if (status == 400 && tls == null && reply.body().text("detail").isEmpty()) {
            return new Misconfigured(Misconfigured.NEEDS_TLS);
        }
        if (status == 404) {
            return new Misconfigured(reply.problem() + " (it has no route for heartbeats: upgrade the node)");
        }
        // A token that has just been rotated is no mistake.
        boolean wrongToken = status == 401 && token.equals(credentials.token());
        return wrongToken ? new Misconfigured(reply.problem()) : new IOException(reply.problem());
    }

    /** Reads the body of the reply whose status post has returned. */
    Reply finish() throws IOException {
        ByteArrayOutputStream body = new ByteArrayOutputStream();
        if ("chunked".equals(headers.get("transfer-encoding"))) {
            int size;
            do {
                size = number(readLine().split(";", 2)[0], 16);
                copy(size, body);
                readLine();
            } while (size > 0);
        } else if (headers.containsKey("content-length")) {
            copy(number(headers.get("content-length"), 10), body);
        } else {
            headers.put("connection", "close");
        }
        if ("close".equals(headers.get("connection"))) {
            close();
        }
        idleLimit = Deadline.after(MAX_IDLE);
        boolean isJson = body.size() > 0 && headers.getOrDefault("content-type", "").contains("json");
        return new Reply(status, isJson ? Json.parse(body.toString(StandardCharsets.UTF_8)) : Json.EMPTY);
    }

    boolean isReusable() {
        return !tcp.isClosed() && !idleLimit.passed() && tls == credentials.tls();
    }

    /** Closes the TCP socket alone, since closing TLS can wait for a peer that is frozen. */
    @Override
    public void close() {
        try {
            tcp.close();
        } catch (IOException e) {
            // The descriptor is released all the same.
        }
    }

    private static int number(String text, int radix) throws IOException {
        try {
            return Integer.parseUnsignedInt(text, radix);
        } catch (NumberFormatException e) {
            throw new IOException("the reply is not HTTP", e);
        }
    }

    private void copy(int size, ByteArrayOutputStream to) throws IOException {
        for (int i = 0; i < size; i++) {
            to.write(read());
        }
    }

    private String readLine() throws IOException {
        StringBuilder line = new StringBuilder();
        for (int c = read(); c != '\n'; c = read()) {
            line.append((char) c);
        }
        return line.toString().strip();
    }

    private int read() throws IOException {
        while (position == limit) {
            try {
                int count = socket.getInputStream().read(buffer);
                if (count < 0) {
                    throw new EOFException("the node closed the connection");
                }
                position = 0;
                limit = count;
            } catch (SocketTimeoutException e) {
                if (!keepWaiting.getAsBoolean()) {
                    throw new SocketTimeoutException("the node did not answer in time");
                }
            } catch (SSLException e) {
                throw Misconfigured.explain(e);
            }
        }
        if (++received > MAX_REPLY) {
            throw new IOException("the reply is over the limit of " + MAX_REPLY + " bytes");
        }
        return buffer[position++] & 0xff;
    }
}
