// Package mysql makes a MariaDB or MySQL database a resource, through XA.
//
// An application wraps its own pool with [FromDB], and runs statements in a
// transaction through what that returns. A node uses [Open].
//
// The server must be MariaDB 10.6.2 or MySQL 8.0.30, or later, and the tables
// InnoDB's. The database gets one table, paxoscommit_store, whose row identifies it.
//
// A branch may use savepoints. SQL that begins or ends a transaction, commits
// implicitly or makes a temporary table is refused unsent, and aborts the
// transaction. A connection on which a branch has changed the database, the role or
// autocommit is closed when the branch ends. Most other SETs stay on it.
//
// With semi-synchronous replication, a prepare or a commit counts only once a replica
// has acknowledged it.
package mysql
