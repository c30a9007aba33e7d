package status

import (
	"errors"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

func TestOnlyWhatCannotPassIsMisconfigured(t *testing.T) {
	var (
		three, seven = membership(1, 2, 3), membership(1, 2, 3, 4, 5, 6, 7)
		wrong        = Answer{Err: mistake{errors.New(WrongToken)}}
		forming      = Answer{Err: errors.New(nodeinfo.NotFormed)}
		blocked      = Answer{Err: errors.New(nodeinfo.NotFormed + "; " + nodeinfo.Mistaken + " n3")}
		joining      = Answer{Err: errors.New(nodeinfo.OnlyJoins)}
	)
	for name, c := range map[string]struct {
		answers []Answer
		want    bool
	}{
		"none has started":                {[]Answer{silent, silent, silent}, false},
		"one wrong, two starting":         {[]Answer{wrong, silent, silent}, false},
		"two wrong":                       {[]Answer{wrong, wrong, silent}, true},
		"one up, one wrong, one starting": {[]Answer{from(1, three), wrong, silent}, false},
		"one up, two wrong":               {[]Answer{from(1, three), wrong, wrong}, true},
		"a file that omits most":          {[]Answer{from(1, seven), silent, silent}, true},
		"forming":                         {[]Answer{forming, forming, forming}, false},
		"blocked, with one yet to start":  {[]Answer{blocked, forming, silent}, false},
		"blocked":                         {[]Answer{blocked, forming, forming}, true},
		"a joiner before the members":     {[]Answer{silent, silent, joining}, false},
		"a joiner among the founders":     {[]Answer{forming, forming, joining}, true},
	} {
		if got := reportOf(c.answers...).Misconfigured; got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
