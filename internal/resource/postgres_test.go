package resource

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/listing"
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
		listing.Witness
		listing.Peeker
		Accountant
		Adviser
	}); !ok {
		t.Fatalf("%T lacks a method", r)
	}
}
