package io.github.paxoscommit;

import io.github.paxoscommit.HttpConnection.Reply;
import java.io.IOException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Predicate;

/** The requests of the HTTP API, and how long each is tried. */
final class Api {
    /** How long a request is repeated when nothing is lost by giving up. */
    private static final Duration RETRY = Duration.ofSeconds(5);
    /** Longer than a node takes to answer. */
    private static final Duration LONGEST = Duration.ofSeconds(30);
    /** How long a resource is left out of transactions that may not need it, after it has held up a begin. */
    private static final Duration AVOID = Duration.ofSeconds(10);

    /** The statements of one branch. The leftovers query is empty if there is none. */
    record Script(boolean postgres, List<String> begin, List<String> prepare, List<String> rollback, String leftovers,
            boolean disconnect) {}

    /** A transaction that the nodes have begun. Each resource has a script, or a reason why it was left out. */
    record Begun(String id, String roster, Map<String, Script> scripts, Map<String, String> leftOut) {
        String body(Set<String> used) {
            List<String> unused = scripts.keySet().stream().filter(name -> !used.contains(name)).toList();
            return "{\"roster\":" + Json.quote(roster) + ",\"unused\":" + Json.quote(unused) + "}";
        }
    }

    private record Outage(String detail, Deadline until) {}

    private final Nodes nodes;
    private final Heartbeat heartbeat;
    private final Map<String, Outage> outages = new ConcurrentHashMap<>();

    Api(Config config) throws IOException {
        nodes = new Nodes(config);
        heartbeat = new Heartbeat(nodes);
    }

    /** Begins a transaction in the needed resource, and in as many of the others as can be used. See release. */
    Begun begin(String needed, List<String> all, TransactionOptions options, Deadline deadline) throws IOException {
        Deadline lastRound = Deadline.after(RETRY).orSooner(deadline);
        Deadline giveUp = Deadline.after(LONGEST).orSooner(deadline);
        String caller = heartbeat.acquire(lastRound, giveUp);
        Begun begun = null;
        try {
            Map<String, String> leftOut = new HashMap<>();
            outages.values().removeIf(outage -> outage.until().passed());
            outages.forEach((name, outage) -> leftOut.put(name, outage.detail()));
            leftOut.remove(needed);
            // Each turn of this loop that does not end it leaves out one more resource.
            while (begun == null) {
                List<String> names = new ArrayList<>(all);
                names.removeAll(leftOut.keySet());
                Refusals refusals = new Refusals(needed, names);
                Reply reply = nodes.ask("/v1/transactions", beginBody(names, caller, options, deadline),
                        refusals::isFinal, lastRound, giveUp);
                if (reply.status() == 201) {
                    begun = parseBegun(reply.body(), leftOut);
                    begun.scripts().keySet().forEach(outages::remove);
                } else if (refusals.blamesAnother(reply)) {
                    leftOut.put(reply.body().text("resource"), reply.body().text("detail"));
                } else {
                    throw new IOException(reply.problem());
                }
            }
            return begun;
        } finally {
            if (begun == null) {
                heartbeat.release();
            }
        }
    }

    /** Decides when to stop asking for a begin with a resource that may never be used. */
    private final class Refusals {
        private final String needed;
        private final List<String> names;
        private final Deadline quick = Deadline.after(Nodes.FIRST_TIMEOUT);
        private int count;

        Refusals(String needed, List<String> names) {
            this.needed = needed;
            this.names = names;
        }

        /** Reports whether a resource other than the needed one is down, unknown to the node, or not allowed. */
        boolean blamesAnother(Reply reply) {
            String resource = reply.body().text("resource");
            return !resource.equals(needed) && names.contains(resource);
        }

        boolean isFinal(Reply reply) {
            if (reply.status() == 403 || !blamesAnother(reply)) {
                return Set.of(201, 400, 403, 413).contains(reply.status());
            }
            if (quick.passed()) {
                outages.put(reply.body().text("resource"),
                        new Outage(reply.body().text("detail"), Deadline.after(AVOID)));
                return true;
            }
            // It may be only this node that cannot reach the database, or that lacks the resource.
            return ++count >= nodes.size();
        }
    }

    private static String beginBody(List<String> names, String caller, TransactionOptions options, Deadline deadline) {
        String isolation = TransactionOptions.isolationName(options.isolation);
        return "{\"resources\":" + Json.quote(names) + ",\"timeout\":\"" + deadline.millisLeft() + "ms\""
                + ",\"caller\":" + Json.quote(caller)
                + (isolation == null ? "" : ",\"isolation\":" + Json.quote(isolation))
                + ",\"guard\":true,\"autocommit\":false,\"compact\":true}";
    }

    private static Begun parseBegun(Json reply, Map<String, String> leftOut) {
        Map<String, Script> scripts = new HashMap<>();
        for (Json branch : reply.list("branches", Json.class)) {
            scripts.put(branch.text("resource"), new Script(branch.text("kind").equals("postgres"),
                    branch.list("begin", String.class), branch.list("prepare", String.class),
                    branch.list("rollback", String.class), branch.text("leftovers"), branch.flag("disconnect")));
        }
        return new Begun(reply.text("id"), reply.text("roster"), scripts, leftOut);
    }

    /** Says that a transaction from begin is over, so that it needs no more heartbeats. */
    void release() {
        heartbeat.release();
    }

    /** Returns a reply whose outcome is committed or aborted. */
    Json commit(Begun begun, Set<String> used, Deadline deadline) throws Nodes.NoAnswer {
        Deadline lastRound = deadline.orLater(Deadline.after(RETRY));
        return nodes.ask(path(begun.id(), "commit"), begun.body(used), Api::isDecided, lastRound,
                Deadline.after(LONGEST)).body();
    }

    /**
     * Returns the reply, which is empty if no node answered. The transaction is aborted either way, since nobody has
     * asked for its commit. It is worth repeating only to free the locks of a prepared branch before the deadline.
     */
    Json abort(Begun begun, Set<String> used, boolean mayBePrepared) {
        Deadline giveUp = Deadline.after(RETRY);
        try {
            return nodes.ask(path(begun.id(), "abort"), begun.body(used), Api::isDecided,
                    mayBePrepared ? giveUp : Deadline.after(Duration.ZERO), giveUp).body();
        } catch (Nodes.NoAnswer e) {
            return Json.EMPTY;
        }
    }

    Outcome settle(String id) {
        if (!id.matches("\\w[\\w.-]{0,199}")) {
            throw new IllegalArgumentException("that is not a transaction's id");
        }
        Predicate<Reply> isFinal = reply -> reply.status() == 200 || reply.status() == 403 || reply.status() == 404;
        Reply reply;
        try {
            reply = nodes.ask(path(id, "abort"), "", isFinal, Deadline.after(RETRY), Deadline.after(LONGEST));
        } catch (Nodes.NoAnswer e) {
            System.getLogger(Cluster.class.getName())
                    .log(System.Logger.Level.WARNING, "the outcome of " + id + " is still unknown: " + e.getMessage());
            return Outcome.UNKNOWN;
        }
        if (reply.status() != 200) {
            throw new IllegalArgumentException(reply.problem());
        }
        return switch (reply.body().text("outcome")) {
            case "committed" -> Outcome.COMMITTED;
            case "aborted" -> Outcome.ABORTED;
            case "forgotten" -> Outcome.FORGOTTEN;
            default -> Outcome.UNKNOWN;
        };
    }

    void close() {
        heartbeat.close();
        nodes.closeIdleConnections();
    }

    private static boolean isDecided(Reply reply) {
        String outcome = reply.body().text("outcome");
        return reply.status() == 200 && (outcome.equals("committed") || outcome.equals("aborted"));
    }

    private static String path(String id, String action) {
        return "/v1/transactions/" + id + "/" + action;
    }
}
