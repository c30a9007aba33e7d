package status

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

func TestOnlyWhatCannotPassIsMisconfigured(t *testing.T) {
	var (
		three, seven = membership(1, 2, 3), membership(1, 2, 3, 4, 5, 6, 7)
		wrong        = Answer{Err: mistake{errors.New(WrongToken)}}
		forming      = Answer{Err: errors.New(nodeinfo.NotFormed)}
		blocked      = Answer{Err: errors.New(nodeinfo.NotFormed + "; " + nodeinfo.Mistaken + " n3")}
		waiting      = Answer{Err: errors.New(nodeinfo.NotFormed + "; " + nodeinfo.WaitsFor + " n2")}
		joining      = Answer{Err: errors.New(nodeinfo.OnlyJoins)}
	)
	for name, c := range map[string]struct {
		answers []Answer
		want    bool
	}{
		"none has started":                 {[]Answer{silent, silent, silent}, false},
		"one wrong, two starting":          {[]Answer{wrong, silent, silent}, false},
		"two wrong":                        {[]Answer{wrong, wrong, silent}, true},
		"one up, one wrong, one starting":  {[]Answer{from(1, three), wrong, silent}, false},
		"one up, two wrong":                {[]Answer{from(1, three), wrong, wrong}, true},
		"a file that omits most":           {[]Answer{from(1, seven), silent, silent}, true},
		"forming":                          {[]Answer{forming, forming, forming}, false},
		"blocked, with one yet to start":   {[]Answer{blocked, forming, silent}, false},
		"blocked":                          {[]Answer{blocked, forming, forming}, true},
		"a joiner before the members":      {[]Answer{silent, silent, joining}, false},
		"founders yet to reach each other": {[]Answer{waiting, forming, joining}, false},
		"a joiner among the founders":      {[]Answer{forming, forming, joining}, true},
	} {
		if got := reportOf(c.answers...).Misconfigured; got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestAMistakeMustShowWithoutABreak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var timer MistakeTimer
		for i, shows := range []bool{false, true, false, true, true} {
			time.Sleep(2 * MistakeGrace)
			if got := timer.Lasts(shows); got != (i == 4) {
				t.Errorf("at survey %d: got %v", i, got)
			}
		}
	})
}
