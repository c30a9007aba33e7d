package postgres

import (
	"errors"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
)

func TestStandbyWarnings(t *testing.T) {
	for _, c := range []struct {
		setting   string
		connected []string
		want      []string
	}{
		{"", nil, nil},
		{"", []string{"a"}, []string{"is empty"}},
		{"a", []string{"A"}, nil},
		{"*", []string{"a"}, nil},
		{`ANY 2 (a, "b, ""c""")`, []string{"a", `b, "c"`}, nil},
		{"2(a,b)", []string{"a", "b"}, nil},
		{"a", []string{"a", "reports"}, []string{`["reports"] are not in`}},
		{"a, b", []string{"a"}, []string{"only 1 of the 2"}},
		{"*", []string{"a", "b"}, []string{"only 1 of the 2"}},
		{"walreceiver", []string{"walreceiver", "walreceiver"}, []string{"only 1 of the 2"}},
		{"first 2 (a, b, c)", []string{"a", "d"}, []string{"only 2 of the 3", `["d"]`}},
	} {
		var text string
		for _, f := range standbyWarnings(c.setting, c.connected) {
			text += f.Error()
		}
		t.Run(c.setting, func(t *testing.T) { wantText(t, text, c.want...) })
	}
}

func TestFewSlotsAndNoFsync(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, map[string]string{"max_prepared_transactions": "5", "fsync": "off"}), t.Context()
	wantError(t, open(t, s.url).Check(ctx), pgurl.AcceptFsyncOff+"=true")
	// PgBouncer refuses a connection with a parameter that it does not know.
	_, pooled := s.pooler(t, 1)
	must(t, open(t, pooled+"&"+pgurl.AcceptFsyncOff+"=true").Check(ctx))
	_, err := Open(s.url + "&" + pgurl.AcceptFsyncOff + "=perhaps")
	wantError(t, err, "must be true or false")

	node := open(t, s.url)
	for range 4 {
		wantText(t, advised(t, node))
		prepareByHand(t, s.url, rmtest.NewXID().String())
	}
	wantText(t, advised(t, node), "of its 5 slots", "max_prepared_transactions")

	must(t, node.Close())
	if _, err := node.List(ctx); !errors.Is(err, errClosed) {
		t.Errorf("List after Close = %v", err)
	}
}
