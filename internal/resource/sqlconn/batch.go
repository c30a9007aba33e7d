package sqlconn

import (
	"context"
	"fmt"
)

// A Statement is one of a batch, whose statements are all known before the first is sent.
type Statement struct {
	Number int // its place in the whole batch, from 1; 0 if it is alone
	SQL    string
	Args   []any
	// Counted says that the statement must affect exactly Rows rows.
	Counted bool
	Rows    int64
}

// Check takes the statement's result, and returns an error unless the batch may commit.
func (s Statement) Check(affected int64, err error) error {
	switch {
	case err != nil && s.Number == 0:
		return err
	case err != nil:
		return fmt.Errorf("statement %d: %w", s.Number, err)
	case s.Counted && affected != s.Rows:
		return fmt.Errorf("statement %d: %w: %d, and not %d", s.Number, ErrRowCount, affected, s.Rows)
	default:
		return nil
	}
}

// RunInTurn runs a batch through a driver that cannot send several statements at once.
func (c *Conn) RunInTurn(ctx context.Context, batch []Statement) error {
	for _, s := range batch {
		var affected int64
		res, err := c.ExecContext(ctx, s.SQL, s.Args...)
		if err == nil && s.Counted {
			affected, err = res.RowsAffected()
		}
		if err := s.Check(affected, err); err != nil {
			return err
		}
	}
	return nil
}
