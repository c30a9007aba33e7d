package kvserver

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
)

var (
	secret = []byte("secret")
	quiet  = slog.New(slog.DiscardHandler)
)

func listen(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestAFailedWriteStopsTheServerWithNoReply(t *testing.T) {
	r, l, errDisk := newRig(t), listen(t), errors.New("disk on fire")
	served := make(chan error, 1)
	go func() {
		served <- r.serve(t.Context(), l, func(*badgerdb.Batch) error { return errDisk }, secret, quiet)
	}()
	cred := credential.Fixed(kvproto.Role, secret)
	conn, _, err := kvproto.Protocol.Dial(t.Context(), l.Addr().String(), cred, message{Kind: kvproto.Hello})
	if err != nil {
		t.Fatal(err)
	}
	conn.Send(message{Kind: kvproto.Open, XID: "a", TimeoutMs: 60_000})
	conn.Send(message{Kind: kvproto.Prepare, XID: "a", ID: 1})
	_ = conn.Pump(t.Context(), func(m []message) { t.Errorf("got %+v", m) })
	if err := <-served; !errors.Is(err, errDisk) {
		t.Errorf("serve returned %v, want %v", err, errDisk)
	}
}

func TestADatabaseKeepsItsOwnID(t *testing.T) {
	r := newRig(t)
	if again, other := loadRig(t, r.db).id, newRig(t).id; r.id == 0 || again != r.id || other == r.id {
		t.Errorf("id %v, then %v; another database has %v", r.id, again, other)
	}
}

func TestServeRefusesWhatItCannotRead(t *testing.T) {
	const identity, holdsK = "\x92\x01\x07", "\x92\x00\x91\x92\xa1k\x01"
	for want, records := range map[string]map[string]string{
		"format version 2":       {identityKey: "\x92\x02\x07"},
		"not a kv database":      {"somebody's": "data"},
		`record "ck" is damaged`: {identityKey: identity, "ck": "\xc1"},
		`"k" is locked twice`:    {identityKey: identity, "b1": holdsK, "b2": holdsK},
	} {
		dir := t.TempDir()
		db := openDB(t, dir)
		var b badgerdb.Batch
		for key, value := range records {
			b.Put([]byte(key), []byte(value))
		}
		if err := errors.Join(db.Commit(&b), db.Close()); err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := Serve(ctx, listen(t), dir, secret, quiet); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestServeNeedsASecret(t *testing.T) {
	l := listen(t)
	if err := Serve(t.Context(), l, t.TempDir(), nil, quiet); err == nil {
		t.Error("no error")
	}
	if err := l.Close(); !errors.Is(err, net.ErrClosed) {
		t.Error("the listener was left open")
	}
}

func TestPagesMatchASortedMap(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	c, model := &counters{values: map[string]int64{}}, map[string]int64{}
	for range 30 {
		for range rng.IntN(600) {
			e := kvproto.Entry{Key: strconv.FormatInt(rng.Int64N(20_000), 3), Value: rng.Int64()}
			c.set(e)
			model[e.Key] = e.Value
		}
		prefix := []string{"", "1", "21", "3"}[rng.IntN(4)]
		var want []kvproto.Entry
		for _, key := range slices.Sorted(maps.Keys(model)) {
			if strings.HasPrefix(key, prefix) {
				want = append(want, kvproto.Entry{Key: key, Value: model[key]})
			}
		}
		got, more := c.page(prefix, "")
		for more {
			var page []kvproto.Entry
			page, more = c.page(prefix, got[len(got)-1].Key)
			got = append(got, page...)
		}
		if !slices.Equal(got, want) {
			t.Fatalf("prefix %q gave %d entries, which are not the %d stored", prefix, len(got), len(want))
		}
	}
}
