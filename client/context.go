package client

import "context"

type txKey struct{}

// A carrier is a context that holds a transaction. Unlike context.WithValue's, it
// can be part of the Tx, and so costs Run no allocation.
type carrier struct {
	context.Context
	tx *Tx
}

func (c *carrier) Value(key any) any {
	if key == (txKey{}) {
		return c.tx
	}
	return c.Context.Value(key)
}

// NewContext returns a context that carries tx to [Transport]. Those from Run, Join
// and Handler do so already.
func NewContext(ctx context.Context, tx *Tx) context.Context { return &carrier{ctx, tx} }

// FromContext returns the transaction that ctx carries, or nil.
func FromContext(ctx context.Context) *Tx {
	tx, _ := ctx.Value(txKey{}).(*Tx)
	return tx
}
