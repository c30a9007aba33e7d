package io.github.paxoscommit;

import java.io.IOException;
import java.nio.file.Path;
import java.sql.SQLException;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.concurrent.ConcurrentSkipListMap;
import javax.sql.DataSource;

/**
 * A Paxos Commit cluster, through which work in several databases commits in all of them or in none. Make one when
 * the process starts, and share it between threads.
 *
 * <p>Wrap each DataSource with {@link #dataSource}, and the work with {@link #run}. A transaction belongs to the thread
 * that runs it, and a database joins it when that thread first asks its DataSource for a connection.
 */
public final class Cluster implements AutoCloseable {
    /** The work of a transaction, which may throw an exception E of the application's own. */
    @FunctionalInterface
    public interface Work<E extends Exception> {
        /** Does the work. */
        void run() throws SQLException, E;
    }

    /** The work of a transaction that has a result. */
    @FunctionalInterface
    public interface Call<T, E extends Exception> {
        /** Does the work, and returns its result. */
        T call() throws SQLException, E;
    }

    final Api api;
    final Workers workers = new Workers();

    private final Map<String, JoiningDataSource> resources = new ConcurrentSkipListMap<>();
    private final ThreadLocal<Transaction> current = new ThreadLocal<>();

    private Cluster(Api api) {
        this.api = api;
    }

    /**
     * Reads the cluster's client.toml and the credentials that it names. No node is contacted until the first
     * transaction, so an application can start while the cluster is down.
     *
     * @throws IOException if a file cannot be read or is faulty. The message has its path and the line.
     */
    public static Cluster connect(Path clientToml) throws IOException {
        return new Cluster(new Api(Config.read(clientToml)));
    }

    /**
     * Returns a DataSource whose connections join the calling thread's transaction, and are the pool's ordinary ones
     * when it has none. The result is Closeable, and closing it closes the pool.
     *
     * @param resource the name under which the nodes know the pool's database
     */
    public DataSource dataSource(String resource, DataSource pool) {
        if (!resource.matches("\\w[\\w-]{0,62}")) {
            throw new IllegalArgumentException("a resource's name is 1 to 63 ASCII letters, digits, _ and -");
        }
        if (Objects.requireNonNull(pool, "pool") instanceof JoiningDataSource) {
            throw new IllegalArgumentException("the DataSource for resource " + resource + " is already wrapped");
        }
        JoiningDataSource wrapper =
                resources.computeIfAbsent(resource, name -> new JoiningDataSource(this, name, pool));
        if (wrapper.pool != pool) {
            throw new IllegalArgumentException("resource " + resource + " already has another DataSource");
        }
        return wrapper;
    }

    /** Is {@link #call(TransactionOptions, Call)} with the default options, for work that has no result. */
    public <E extends Exception> void run(Work<E> work) throws SQLException, UnknownOutcomeException, E {
        run(TransactionOptions.DEFAULT, work);
    }

    /** Is {@link #call(TransactionOptions, Call)} for work that has no result. */
    public <E extends Exception> void run(TransactionOptions options, Work<E> work)
            throws SQLException, UnknownOutcomeException, E {
        this.<Void, E>call(options, () -> {
            work.run();
            return null;
        });
    }

    /** Is {@link #call(TransactionOptions, Call)} with the default options. */
    public <T, E extends Exception> T call(Call<T, E> work) throws SQLException, UnknownOutcomeException, E {
        return call(TransactionOptions.DEFAULT, work);
    }

    /**
     * Runs work in one transaction, and returns its result once that has committed. Inside another transaction, the
     * work becomes part of that one, which can then no longer commit if the work throws.
     *
     * <p>If the work throws, the transaction is aborted and the same exception comes out. It becomes the cause of an
     * AbortedException only if it arose from a conflict that calls for a retry, or if the rollback was partial.
     *
     * @throws AbortedException if the transaction could not commit
     * @throws UnknownOutcomeException if it may have committed
     */
    public <T, E extends Exception> T call(TransactionOptions options, Call<T, E> work)
            throws SQLException, UnknownOutcomeException, E {
        Objects.requireNonNull(options, "options");
        if (current() != null) {
            return participate(current(), options, work);
        }
        Transaction transaction = new Transaction(this, options);
        bind(transaction);
        T result;
        try {
            result = work.call();
        } catch (Throwable thrown) {
            AbortedException aborted = transaction.abort(thrown);
            boolean conflict = aborted.isRetryable() && transaction.failedBy(thrown);
            if (thrown instanceof Exception && (conflict || aborted.isPartial())) {
                throw aborted;
            }
            throw thrown;
        } finally {
            bind(null);
        }
        transaction.commit();
        return result;
    }

    private static <T, E extends Exception> T participate(Transaction outer, TransactionOptions options,
            Call<T, E> work) throws SQLException, E {
        try {
            if (options.isolation > outer.options.isolation) {
                throw new IllegalStateException("the isolation level must be set on the outermost transaction");
            }
            return work.call();
        } catch (Throwable thrown) {
            outer.markRollbackOnly(new Failure("work that it contained threw " + thrown, thrown));
            throw thrown;
        }
    }

    /** Returns the id of this thread's transaction, which has one from its first use of a database. */
    public Optional<String> transactionId() {
        return Optional.ofNullable(current()).map(Transaction::id);
    }

    /**
     * Settles a transaction whose outcome was unknown, and returns that outcome. A transaction that is still undecided
     * is aborted.
     *
     * @throws IllegalArgumentException if the id is not one of this cluster's, or is outside this application's resources
     */
    public Outcome outcome(String transactionId) {
        return api.settle(transactionId);
    }

    /** Refuses new transactions, and lets go of the nodes once the running ones have ended. The pools stay open. */
    @Override
    public void close() {
        api.close();
    }

    List<String> resourceNames() {
        return List.copyOf(resources.keySet());
    }

    /** Returns this thread's transaction, or null. */
    Transaction current() {
        return current.get();
    }

    void bind(Transaction transaction) {
        if (transaction == null) {
            current.remove();
        } else {
            current.set(transaction);
        }
    }
}
