package resource

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

func TestPostgresHasItsAbilities(t *testing.T) {
	r, err := Open("a", "postgres://u@127.0.0.1:1/d")
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if _, ok := r.(interface {
		Checker
		Scripter
		Evicter
		listing.OutcomeReporter
		listing.Peeker
		AccountReporter
		setup.Adviser
	}); !ok {
		t.Fatalf("%T lacks a method", r)
	}
}
