package io.github.paxoscommit;

import static io.github.paxoscommit.Suite.equal;
import static io.github.paxoscommit.Suite.fails;

import java.io.IOException;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.SQLException;
import java.time.Duration;
import java.util.concurrent.ThreadLocalRandom;
import javax.sql.DataSource;
import org.springframework.aop.framework.autoproxy.DefaultAdvisorAutoProxyCreator;
import org.springframework.beans.factory.annotation.Qualifier;
import org.springframework.context.annotation.AnnotationConfigApplicationContext;
import org.springframework.context.annotation.Bean;
import org.springframework.dao.DataAccessException;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.transaction.PlatformTransactionManager;
import org.springframework.transaction.annotation.AnnotationTransactionAttributeSource;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.transaction.interceptor.TransactionAttributeSourceAdvisor;
import org.springframework.transaction.interceptor.TransactionInterceptor;

/** Runs the code that the manual shows. A Go test checks that each of the manual's Java blocks is in this file. */
final class ManualTest extends Bank {
    private static final Path clientToml = CONFIG;

    private final DataSource ordersPool = poolA;
    private final DataSource billingPool = poolM;
    private int attempts;

    private void debit(DataSource source, int amount) throws SQLException {
        credit(source, -amount);
    }

    private void credit(DataSource source, int amount) throws SQLException {
        Pools.exec(source, "UPDATE accounts SET balance = balance + " + amount + " WHERE id = " + id);
    }

    void testPlainJdbc() throws Exception {
        Cluster cluster = Cluster.connect(clientToml);
        DataSource orders = cluster.dataSource("a", ordersPool);    // "a" is the nodes' name for this database
        DataSource billing = cluster.dataSource("m", billingPool);

        cluster.run(() -> {
            debit(orders, 10);    // your own code, which calls orders.getConnection()
            credit(billing, 10);
        });
        cluster.close();
        wantBalances("-10 10");
    }

    private Outcome transfer(Cluster.Work<RuntimeException> work) throws SQLException, InterruptedException {
        TransactionOptions options = TransactionOptions.DEFAULT
                .withIsolation(Connection.TRANSACTION_SERIALIZABLE)
                .withTimeout(Duration.ofSeconds(20));
        for (int attempt = 1; ; attempt++) {
            try {
                cluster.run(options, work);
                return Outcome.COMMITTED;
            } catch (AbortedException e) {
                if (!e.isRetryable() || attempt == 5) {
                    throw e;
                }
                Thread.sleep(ThreadLocalRandom.current().nextInt(10 << attempt));
            } catch (UnknownOutcomeException e) {
                return cluster.outcome(e.transactionId());    // do not run the work again unless this is ABORTED
            }
        }
    }

    void testRetry() throws Exception {
        equal(Outcome.COMMITTED, transfer(() -> {
            Pools.exec(a, "SELECT 1");
            if (++attempts == 1) {
                observe(credit); // after the snapshot, so the debit cannot be serialized
            }
            debit(a, 10);
            credit(m, 10);
        }));
        equal(true, attempts > 1);
        wantBalances("-9 11");
    }

    private static DataSource ordersPool() {
        return Pools.open(System.getenv("PCNODE_TEST_URL_a"));
    }

    private static DataSource billingPool() {
        return Pools.open(System.getenv("PCNODE_TEST_URL_m"));
    }

    /** Stands in for @EnableTransactionManagement, which needs a CGLIB that is broken in Debian's Spring. */
    static class Proxies {
        @Bean
        static DefaultAdvisorAutoProxyCreator proxyCreator() {
            return new DefaultAdvisorAutoProxyCreator();
        }

        @Bean
        TransactionAttributeSourceAdvisor advisor(PlatformTransactionManager manager) {
            return new TransactionAttributeSourceAdvisor(
                    new TransactionInterceptor(manager, new AnnotationTransactionAttributeSource()));
        }
    }

    static class Databases {
        @Bean
        Cluster cluster() throws IOException {
            return Cluster.connect(clientToml);
        }

        @Bean
        DataSource orders(Cluster cluster) {
            return cluster.dataSource("a", ordersPool());
        }

        @Bean
        DataSource billing(Cluster cluster) {
            return cluster.dataSource("m", billingPool());
        }

        @Bean
        PlatformTransactionManager transactionManager(Cluster cluster) {
            return new PaxosCommitTransactionManager(cluster);
        }
    }

    interface Service {
        void transfer(int id, int amount);
    }

    static class Transfers implements Service {
        private final JdbcTemplate orders;
        private final JdbcTemplate billing;

        Transfers(@Qualifier("orders") DataSource orders, @Qualifier("billing") DataSource billing) {
            this.orders = new JdbcTemplate(orders);
            this.billing = new JdbcTemplate(billing);
        }

        @Override
        @Transactional
        public void transfer(int id, int amount) {
            int debited = orders.update("UPDATE accounts SET balance = balance - ? WHERE id = ?", amount, id);
            int credited = billing.update("UPDATE accounts SET balance = balance + ? WHERE id = ?", amount, id);
            if (debited != 1 || credited != 1) {
                throw new IllegalArgumentException("there is no such account");    // aborts in both databases
            }
        }
    }

    void testSpring() throws SQLException {
        try (var context = new AnnotationConfigApplicationContext(Proxies.class, Databases.class, Transfers.class)) {
            Service transfers = context.getBean(Service.class);
            transfers.transfer(id, Integer.MAX_VALUE);
            fails(DataAccessException.class, "Out of range", () -> transfers.transfer(id, 1));
            int onlyInOrders = newAccount();
            Pools.exec(poolM, "DELETE FROM accounts WHERE id = " + onlyInOrders);
            fails(IllegalArgumentException.class, "no such account", () -> transfers.transfer(onlyInOrders, 1));
            equal("0", Pools.exec(poolA, "SELECT balance FROM accounts WHERE id = " + onlyInOrders));
        }
        wantBalances(-Integer.MAX_VALUE + " " + Integer.MAX_VALUE);
    }
}
