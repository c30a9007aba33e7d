package io.github.paxoscommit;

import io.github.paxoscommit.HttpConnection.Reply;
import java.io.IOException;
import java.net.SocketTimeoutException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.BlockingDeque;
import java.util.concurrent.LinkedBlockingDeque;
import java.util.function.BooleanSupplier;
import java.util.function.Predicate;

/** The connections to the nodes, and the sending of a request to one node after another until one answers it. */
final class Nodes {
    /** How long a node that is not known to be alive gets in the first round. Each further round doubles it. */
    static final Duration FIRST_TIMEOUT = Duration.ofSeconds(1);

    private static final int MAX_DOUBLINGS = 3;
    private static final int MAX_IDLE_CONNECTIONS = 32;
    private static final int PAUSE_MILLIS = 100;

    /** No node gave a final answer. */
    static final class NoAnswer extends IOException {
        private static final long serialVersionUID = 1;

        /** Whether a node may have received the request. */
        final boolean sent;

        NoAnswer(Map<Config.Address, String> problems, boolean sent) {
            super(list(problems));
            this.sent = sent;
        }

        /** Gives each problem once, after the nodes that have it. */
        private static String list(Map<Config.Address, String> problems) {
            Map<String, String> addresses = new LinkedHashMap<>();
            problems.forEach((node, problem) -> addresses.merge(problem, node.toString(), (a, b) -> a + ", " + b));
            List<String> parts = new ArrayList<>();
            addresses.forEach((problem, where) -> parts.add(where + ": " + problem));
            return parts.isEmpty() ? "no node answered in time" : String.join("; ", parts);
        }
    }

    private final Config config;
    private final Credentials credentials;
    private final List<BlockingDeque<HttpConnection>> idle = new ArrayList<>();
    private volatile int preferred;
    /** The node that is answering heartbeats, or -1. */
    private volatile int alive = -1;

    Nodes(Config config) throws IOException {
        this.config = config;
        credentials = new Credentials(config);
        for (int node = 0; node < size(); node++) {
            idle.add(new LinkedBlockingDeque<>(MAX_IDLE_CONNECTIONS));
        }
    }

    int size() {
        return config.nodes().size();
    }

    Config.Address address(int node) {
        return config.nodes().get(node);
    }

    HttpConnection connect(int node, Duration timeout) throws IOException {
        return new HttpConnection(address(node), config, credentials, timeout);
    }

    /** Notes which node answers heartbeats, or with -1 that none does. */
    void setAlive(int node) {
        if (node >= 0 && node != alive) {
            preferred = node;
        }
        alive = node;
    }

    /**
     * Sends a request that is safe to repeat, until a reply is final. Every node is tried once unless giveUp passes,
     * and further rounds follow until lastRound. An interrupt does not end it, and is kept for the caller.
     */
    Reply ask(String path, String body, Predicate<Reply> isFinal, Deadline lastRound, Deadline giveUp)
            throws NoAnswer {
        Request request = new Request(path, body, giveUp);
        boolean interrupted = false;
        try {
            for (int round = 0; ; round++) {
                Duration timeout = FIRST_TIMEOUT.multipliedBy(1L << Math.min(round, MAX_DOUBLINGS));
                int first = preferred;
                for (int i = 0; i < size() && !giveUp.passed(); i++) {
                    // On a virtual thread, a pending interrupt would close every socket that it touches.
                    interrupted |= Thread.interrupted();
                    int node = (first + i) % size();
                    Reply reply = request.tryNode(node, timeout);
                    if (reply != null && isFinal.test(reply)) {
                        preferred = node;
                        return reply;
                    }
                }
                if (lastRound.orSooner(giveUp).passed()) {
                    throw new NoAnswer(request.problems, request.sent);
                }
                interrupted |= !pause();
            }
        } finally {
            if (interrupted) {
                Thread.currentThread().interrupt();
            }
        }
    }

    /** Some of the JDK's messages make sense only with their class, as that of an unknown host does. */
    static String describe(Exception e) {
        return e.getClass() == IOException.class || e instanceof Misconfigured ? e.getMessage() : e.toString();
    }

    /** Waits between two rounds. It returns false if it was interrupted. */
    static boolean pause() {
        try {
            Thread.sleep(PAUSE_MILLIS);
            return true;
        } catch (InterruptedException e) {
            return false;
        }
    }

    void closeIdleConnections() {
        for (BlockingDeque<HttpConnection> connections : idle) {
            for (HttpConnection next = connections.poll(); next != null; next = connections.poll()) {
                next.close();
            }
        }
    }

    private final class Request {
        final Map<Config.Address, String> problems = new LinkedHashMap<>();
        boolean sent;

        private final String path;
        private final String body;
        private final Deadline giveUp;

        Request(String path, String body, Deadline giveUp) {
            this.path = path;
            this.body = body;
            this.giveUp = giveUp;
        }

        /** Returns null if the node gave no reply. */
        Reply tryNode(int node, Duration timeout) {
            Deadline patience = Deadline.after(timeout);
            // A node that answers heartbeats is at work on the request, however long that takes.
            BooleanSupplier keepWaiting = () -> !giveUp.passed() && (alive == node || !patience.passed());
            try {
                Reply reply = tryIdleConnection(node, keepWaiting);
                if (reply == null) {
                    reply = exchange(node, connect(node, timeout), keepWaiting);
                }
                problems.put(address(node), reply.status() == 200 ? reply.body().text("outcome") : reply.problem());
                return reply;
            } catch (IOException | RuntimeException e) {
                problems.put(address(node), describe(e));
                return null;
            }
        }

        /** Returns null if there is none, or if the node had closed it, as it does when it restarts. */
        private Reply tryIdleConnection(int node, BooleanSupplier keepWaiting) throws SocketTimeoutException {
            HttpConnection connection = idle.get(node).pollFirst();
            while (connection != null && !connection.isReusable()) {
                connection.close();
                connection = idle.get(node).pollFirst();
            }
            try {
                return connection == null ? null : exchange(node, connection, keepWaiting);
            } catch (SocketTimeoutException e) {
                throw e;
            } catch (IOException e) {
                return null;
            }
        }

        private Reply exchange(int node, HttpConnection connection, BooleanSupplier keepWaiting) throws IOException {
            sent = true;
            boolean kept = false;
            try {
                connection.post(path, body, keepWaiting);
                Reply reply = connection.finish();
                kept = connection.isReusable() && idle.get(node).offerFirst(connection);
                return reply;
            } finally {
                if (!kept) {
                    connection.close();
                }
            }
        }
    }
}
