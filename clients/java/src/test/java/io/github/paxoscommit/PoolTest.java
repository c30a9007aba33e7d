package io.github.paxoscommit;

import static io.github.paxoscommit.Pools.exec;
import static io.github.paxoscommit.Suite.equal;
import static io.github.paxoscommit.Suite.fails;

import com.zaxxer.hikari.HikariDataSource;
import java.io.Closeable;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import javax.sql.DataSource;
import org.postgresql.PGConnection;
import org.postgresql.jdbc.AutoSave;
import org.springframework.jdbc.datasource.SingleConnectionDataSource;

/** How connections are taken from their pools and given back. */
final class PoolTest extends Bank {
    private static String settings(Connection c) throws SQLException {
        return c.getAutoCommit() + " " + c.isReadOnly() + " " + c.getTransactionIsolation()
                + " " + c.getNetworkTimeout();
    }

    /** HikariCP resets most settings itself, so this uses a DataSource that resets nothing. */
    void testSettingsAreRestored() throws Exception {
        TransactionOptions strict = TransactionOptions.DEFAULT.withIsolation(Connection.TRANSACTION_SERIALIZABLE);
        for (String name : List.of("b", "n")) {
            Connection raw = pool(name).getConnection().unwrap(Connection.class);
            DataSource source = cluster.dataSource(name, new SingleConnectionDataSource(raw, true));
            for (boolean autoCommit : List.of(true, false)) {
                raw.setAutoCommit(autoCommit);
                String before = settings(raw);
                cluster.run(strict.withReadOnly(true), () -> exec(source, "SELECT count(*) FROM accounts"));
                equal(before, settings(raw));
                fails(SQLException.class, "syntax", () -> cluster.run(strict, () -> exec(source, "UPDATE WHERE")));
                equal(before, settings(raw));
                exec(raw, credit);
            }
        }
    }

    void testPoolsWithoutAutocommit() throws Exception {
        for (HikariDataSource pool : List.of(poolA, poolM)) {
            pool.setAutoCommit(false);
            pool.setConnectionTestQuery("SELECT count(*) FROM accounts");
        }
        cluster.run(this::creditBoth);
        creditBoth(); // the pool rolls these back
        cluster.run(this::creditBoth);
        wantBalances("2 2");
    }

    void testReadOnlyIsEnforced() throws Exception {
        TransactionOptions readOnly = TransactionOptions.DEFAULT.withReadOnly(true);
        TransactionOptions withLevel = readOnly.withIsolation(Connection.TRANSACTION_READ_COMMITTED);
        for (TransactionOptions options : List.of(readOnly, withLevel)) {
            for (DataSource source : both()) {
                equal("25006", fails(SQLException.class, "", () -> cluster.run(options, () -> exec(source, credit)))
                        .getSQLState());
            }
        }
        cluster.run(this::creditBoth);
        wantBalances("1 1");
    }

    void testAReadOnlyPoolStaysSo() {
        poolA.setReadOnly(true);
        fails(SQLException.class, "read-only", () -> cluster.run(this::creditBoth));
    }

    void testAutosaveHidesNoError() throws Exception {
        poolA.setJdbcUrl(poolA.getJdbcUrl() + "&autosave=always&cleanupSavepoints=true&readOnlyMode=always");
        fails(AbortedException.class, "duplicate", () -> cluster.run(() -> {
            creditBoth();
            fails(SQLException.class, "duplicate", () -> exec(a, duplicate));
        }));
        cluster.run(TransactionOptions.DEFAULT.withIsolation(Connection.TRANSACTION_REPEATABLE_READ), this::creditBoth);
        try (Connection connection = a.getConnection()) {
            equal(AutoSave.ALWAYS, connection.unwrap(PGConnection.class).getAutosave());
            exec(connection, credit);
        }
        wantBalances("2 1");
    }

    /** HikariCP lends a connection untested if it was used in the last half second. */
    void testBrokenConnectionsAreEvicted() throws Exception {
        DataSource killerA = pool("a");
        DataSource killerM = pool("m");
        fails(AbortedException.class, "the prepare failed", () -> cluster.run(() -> {
            creditBoth();
            exec(killerA, "SELECT pg_terminate_backend(" + exec(a, "SELECT pg_backend_pid()") + ", 10000)");
            exec(killerM, "KILL " + exec(m, "SELECT CONNECTION_ID()"));
        }));
        cluster.run(this::creditBoth);
        fails(AbortedException.class, "abort() was called", () -> cluster.run(() -> {
            creditBoth();
            a.getConnection().abort(Runnable::run);
            m.getConnection().abort(Runnable::run);
        }));
        cluster.run(this::creditBoth);
        wantBalances("2 2");
    }

    void testALostConnectionMayHaveLeftovers() throws Exception {
        DataSource killer = pool("n");
        DataSource n = cluster.dataSource("n", pool("n"));
        for (boolean hasSuchATable : List.of(false, true)) {
            exec(n, hasSuchATable ? "CREATE TABLE notes (n int) ENGINE = MyISAM" : "DO 0");
            AbortedException aborted = fails(AbortedException.class, "resource n", () -> cluster.run(() -> {
                exec(n, hasSuchATable ? "INSERT INTO notes VALUES (1)" : credit);
                exec(killer, "KILL " + exec(n, "SELECT CONNECTION_ID()"));
            }));
            equal(hasSuchATable, aborted.isPartial());
        }
    }

    void testAPoolThatIsDownMattersOnlyIfItIsUsed() throws Exception {
        DataSource b = cluster.dataSource("b", pool("b"));
        ((Closeable) b).close();
        cluster.run(this::creditBoth);
        fails(AbortedException.class, "resource b", () -> cluster.run(() -> {
            creditBoth();
            fails(SQLException.class, "closed", b::getConnection);
        }));
        wantBalances("1 1");
    }

    void testMistakesInWrappingAreNamed() {
        fails(IllegalArgumentException.class, "name", () -> cluster.dataSource("postgres://x", poolA));
        fails(IllegalArgumentException.class, "already has", () -> cluster.dataSource("a", poolM));
        fails(IllegalArgumentException.class, "already wrapped", () -> cluster.dataSource("b", a));
        fails(SQLException.class, "wrapped after", () -> cluster.run(() -> {
            creditBoth();
            cluster.dataSource("b", pool("b")).getConnection();
        }));
        var typo = cluster.dataSource("typo", poolA);
        fails(SQLException.class, "no resource named \"typo\"", () -> cluster.run(typo::getConnection));
        fails(SQLException.class, "no resource named \"typo\"", () -> cluster.run(() -> {
            creditBoth();
            typo.getConnection();
        }));
        wantBalances("0 0");
    }

    void testThreadsShareACluster() throws Exception {
        poolA.setMaximumPoolSize(3);
        poolM.setMaximumPoolSize(3);
        Callable<Void> transfer = () -> {
            cluster.run(this::creditBoth);
            return null;
        };
        ExecutorService threads = Executors.newFixedThreadPool(6);
        for (Future<Void> result : threads.invokeAll(Collections.nCopies(30, transfer))) {
            result.get();
        }
        threads.shutdown();
        wantBalances("30 30");

        List<Thread> own = new ArrayList<>(Thread.getAllStackTraces().keySet());
        own.removeIf(thread -> !thread.getName().startsWith("paxoscommit"));
        equal(true, !own.isEmpty() && own.stream().allMatch(Thread::isDaemon));
        cluster.close();
        fails(SQLException.class, "closed", transfer::call);
    }
}
