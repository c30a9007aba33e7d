// Package postgres makes a PostgreSQL database a resource.
//
// An application wraps its own pool with [FromPool] or [FromDB], and runs
// statements in a transaction through what they return. A node uses [Open].
//
// The server must be PostgreSQL 13 or later, with max_prepared_transactions above
// 0. PostgreSQL lets only a superuser, or the role that was current when a branch
// was prepared, finish it. So nodes connect as the application's role, and a
// branch that uses SET ROLE sets it back before the commit.
//
// A branch may begin with SET TRANSACTION, and may use savepoints. It cannot use
// temporary tables, LISTEN or NOTIFY, which PostgreSQL cannot prepare. SQL with
// its own BEGIN, COMMIT or ROLLBACK is refused unsent, and aborts the transaction.
// Change settings with SET LOCAL, since a plain SET stays on the connection once
// the branch is prepared.
package postgres
