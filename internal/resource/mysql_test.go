package resource

import (
	"context"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/rm"
)

func TestMySQLHasItsAbilities(t *testing.T) {
	for _, url := range []string{"mysql://u@127.0.0.1:1/d", "mariadb://u@127.0.0.1:1/d"} {
		r, err := Open("a", url)
		if err != nil {
			t.Fatal(err)
		}
		if _, ok := r.(interface {
			Checker
			Scripter
			Evicter
			Peek(context.Context) (rm.Listing, error)
			setup.Adviser
		}); !ok {
			t.Errorf("%T lacks a method", r)
		}
		r.Close()
	}
}
