package io.github.paxoscommit;

import java.io.IOException;
import java.io.InterruptedIOException;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Queue;
import java.util.UUID;
import java.util.concurrent.ThreadLocalRandom;

/**
 * Shows the nodes that this process is alive, so that they abort its transactions as soon as it is not. One thread
 * keeps a request open to one node, from the first transaction until there has been none for a while.
 */
final class Heartbeat {
    private static final Duration LINGER = Duration.ofSeconds(30);

    private final Nodes nodes;

    // The monitor guards the rest.
    private final Map<Config.Address, String> problems = new LinkedHashMap<>();
    /** The problems that come from the configuration. They move to refusals when every node has one. */
    private final Map<Config.Address, String> mistakes = new LinkedHashMap<>();
    /** The mistakes of the latest time that every node had one, or null if a node has answered since. */
    private Map<Config.Address, String> refusals;
    /** Null while no thread runs. Each thread has a new name, so the end of one cannot abort the next one's work. */
    private String caller;
    private boolean answered;
    private int transactions;
    private Deadline lingerUntil = Deadline.after(LINGER);
    private boolean closed;

    Heartbeat(Nodes nodes) {
        this.nodes = nodes;
    }

    /**
     * Returns the caller's name once a node has answered. The heartbeat then goes on at least until release. It waits
     * beyond lastRound only while some node has yet to be tried, as the first handshake of a new JVM can be slow.
     * It does not wait once every node has shown a mistake in the configuration.
     */
    synchronized String acquire(Deadline lastRound, Deadline giveUp) throws IOException {
        lingerUntil = Deadline.after(LINGER);
        Map<Config.Address, String> earlier = refusals; // the files may have been corrected since
        while (closed || !answered) {
            if (closed) {
                throw new IOException("the Cluster is closed");
            }
            if (refusals != null && refusals != earlier) {
                throw new Nodes.NoAnswer(refusals, false);
            }
            if (giveUp.passed() || (lastRound.passed() && problems.size() >= nodes.size())) {
                throw new Nodes.NoAnswer(problems, false);
            }
            startThread();
            try {
                wait((lastRound.passed() ? giveUp : lastRound).millisLeft());
            } catch (InterruptedException e) {
                Thread.currentThread().interrupt();
                throw new InterruptedIOException("interrupted while waiting for a node");
            }
        }
        transactions++;
        return caller;
    }

    synchronized void release() {
        transactions--;
        lingerUntil = Deadline.after(LINGER);
    }

    /** Ends the thread once the transactions that are running have ended. */
    synchronized void close() {
        closed = true;
        notifyAll();
    }

    private void startThread() {
        if (caller == null) {
            String name = UUID.randomUUID().toString();
            Workers.daemon("paxoscommit-heartbeat", new Loop(name)::run).start();
            caller = name;
        }
    }

    /** The work of one thread. */
    private final class Loop {
        private final String name;
        /**
         * Connections on which a heartbeat has failed. They stay open until another is answered, because a node that
         * was only slow would take their closing for the death of this process.
         */
        private final Queue<HttpConnection> abandoned = new ArrayDeque<>();
        /** Heartbeats that have failed since one last ran to its end. */
        private long failures;

        Loop(String name) {
            this.name = name;
        }

        void run() {
            try {
                // A random start spreads the processes over the nodes.
                int node = ThreadLocalRandom.current().nextInt(nodes.size());
                while (!stopIfIdle(name)) {
                    try {
                        beat(node);
                        return;
                    } catch (IOException | RuntimeException e) {
                        failed(node, e);
                    }
                    closeAbandoned(nodes.size());
                    node = (node + 1) % nodes.size();
                    if (++failures % nodes.size() == 0) {
                        Nodes.pause();
                    }
                }
            } finally {
                stopped(name);
                closeAbandoned(0);
                nodes.closeIdleConnections();
            }
        }

        /** Sends heartbeats to one node until they are no longer needed. */
        private void beat(int node) throws IOException {
            HttpConnection connection = nodes.connect(node, Nodes.FIRST_TIMEOUT);
            try {
                do {
                    Deadline overdue = Deadline.after(Nodes.FIRST_TIMEOUT);
                    int status = connection.post("/v1/callers/" + name + "/heartbeat", "", () -> !overdue.passed());
                    if (status != 200) {
                        throw connection.refusal();
                    }
                    succeeded(node);
                    closeAbandoned(0);
                    connection.finish();
                    failures = 0;
                } while (!stopIfIdle(name));
            } finally {
                abandoned.add(connection);
            }
        }

        private void closeAbandoned(int keep) {
            while (abandoned.size() > keep) {
                abandoned.remove().close();
            }
        }
    }

    private synchronized void succeeded(int node) {
        nodes.setAlive(node);
        problems.clear();
        mistakes.clear();
        refusals = null;
        answered = true;
        notifyAll();
    }

    private synchronized void failed(int node, Exception failure) {
        nodes.setAlive(-1);
        problems.put(nodes.address(node), Nodes.describe(failure));
        if (failure instanceof Misconfigured) {
            mistakes.put(nodes.address(node), failure.getMessage());
        }
        if (mistakes.size() == nodes.size()) {
            refusals = new LinkedHashMap<>(mistakes);
            mistakes.clear();
        }
        answered = false;
        notifyAll();
    }

    private synchronized boolean stopIfIdle(String name) {
        boolean idle = transactions == 0 && (closed || lingerUntil.passed());
        if (idle) {
            stopped(name);
        }
        return idle;
    }

    private synchronized void stopped(String name) {
        if (name.equals(caller)) {
            nodes.setAlive(-1);
            caller = null;
            answered = false;
            notifyAll();
        }
    }
}
