package resource

import (
	"context"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// NullURL is the resource that holds nothing, for the benchmark. No list of the
// supported schemes shows it.
const NullURL = "null://"

// NullDatabase is the database identity of every null resource.
const NullDatabase wire.StoreID = 1

type null struct{}

func openNull(_, _ string) (rm.Resource, error) { return null{}, nil }

func (null) List(context.Context) (rm.Listing, error) {
	return rm.Listing{Store: NullDatabase, Complete: true}, nil
}

func (null) Finish(context.Context, wire.XID, wire.Outcome) error { return rm.ErrNotPrepared }

func (null) Close() error { return nil }
