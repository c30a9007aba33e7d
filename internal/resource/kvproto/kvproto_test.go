package kvproto

import (
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
)

func TestRoundTripAndTruncation(t *testing.T) {
	var c codec
	m := Message{Scan, 1, "xid", 2, 3, "key", "after", -4, 5, "reason", []string{"x"}, []Entry{{"k", -6}}, true}
	data := c.Append(nil, m)
	if got, err := c.Decode(data); err != nil || !reflect.DeepEqual(got, m) {
		t.Errorf("got %+v, %v; want %+v", got, err, m)
	}
	for n := range data {
		if _, err := c.Decode(data[:n]); err == nil {
			t.Errorf("the first %d of %d bytes decode", n, len(data))
		}
	}
}

func TestTheLargestReplyFitsAFrame(t *testing.T) {
	var c codec
	data := c.Append(nil, Message{
		XIDs:    slices.Repeat([]string{strings.Repeat("x", maxXID)}, MaxListed),
		Entries: slices.Repeat([]Entry{{strings.Repeat("k", MaxKey), math.MinInt64}}, MaxPage),
	})
	if _, err := c.Decode(data); err != nil || len(data) > transport.MaxFrame {
		t.Errorf("%d bytes, %v", len(data), err)
	}
}
