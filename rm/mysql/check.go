package mysql

import (
	"context"
	"errors"
	"fmt"
)

// The server's settings that only Check reads, and its tables that cannot roll back.
const (
	durabilityQuery = "SELECT @@innodb_flush_log_at_trx_commit IN (1, 3), NOT @@log_bin OR @@sync_binlog = 1"
	enginesQuery    = `SELECT COUNT(*), IFNULL(MIN(CONCAT(t.table_name, ' (', t.engine, ')')), '')
		FROM information_schema.tables t JOIN information_schema.engines e USING (engine)
		WHERE t.table_schema = DATABASE() AND t.table_type <> 'SEQUENCE' AND IFNULL(e.xa, 'NO') <> 'YES'`
)

// Check returns an error that names each wrong setting and its fix, or that says
// why the server could not be asked.
func (r *resource) Check(ctx context.Context) error {
	var wrong []error
	err := r.with(ctx, func(s session) error {
		var logSynced, binlogSynced bool
		var tables int
		var first string
		if err := s.conn.QueryRowContext(ctx, durabilityQuery).Scan(&logSynced, &binlogSynced); err != nil {
			return err
		}
		if err := s.conn.QueryRowContext(ctx, enginesQuery).Scan(&tables, &first); err != nil {
			return err
		}
		if wrong = nil; !logSynced {
			wrong = append(wrong, errors.New("innodb_flush_log_at_trx_commit is not 1, so a crash can undo a vote or a commit: set it to 1"))
		}
		// MySQL recovers XA from its binary log, and MariaDB does not.
		if !binlogSynced && !s.mariaDB() {
			wrong = append(wrong, errors.New("sync_binlog is not 1, so a power failure can undo a vote or a commit: set it to 1"))
		}
		if tables > 0 {
			wrong = append(wrong, fmt.Errorf("a write to the table %s cannot be rolled back, and the database has %d such: run ALTER TABLE ... ENGINE=InnoDB on each that transactions write to", first, tables))
		}
		_, err := s.list(ctx, 0)
		return err
	})
	return errors.Join(append(wrong, err)...)
}
