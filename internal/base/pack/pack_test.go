package pack

import (
	"bytes"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

func reader(data string) *Reader {
	r := new(Reader)
	r.Reset([]byte(data))
	return r
}

func TestValuesOfEveryWidthRoundTrip(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	var w Writer
	var r Reader
	for range 2000 {
		u, i, b := rng.Uint64()>>rng.IntN(65), int64(rng.Uint64())>>rng.IntN(64), rng.IntN(2) == 0
		s := strings.Repeat("\xff", rng.IntN(1<<rng.IntN(18)))
		list := slices.Repeat([]int64{i}, rng.IntN(20))
		w.Reset([]byte("kept"))
		w.Array(6)
		w.Uint(u)
		w.Int(i)
		w.Bool(b)
		w.String(s)
		w.Bytes([]byte(s))
		WriteList(&w, list, (*Writer).Int)

		data, kept := bytes.CutPrefix(w.Output(), []byte("kept"))
		r.Reset(data)
		same := r.Struct(6) == 0 && r.Uint(u) == u && r.Int() == i && r.Bool() == b && r.String(len(s)) == s &&
			string(r.Bytes(len(s))) == s && slices.Equal(ReadList(&r, len(list), (*Reader).Int), list)
		if err := r.Finish(); err != nil || !same || !kept {
			t.Fatalf("%d, %d, %v, %d bytes and %v did not come back: %v", u, i, b, len(s), list, err)
		}
	}
}

func TestBadInputIsNamed(t *testing.T) {
	readUint, readInt := func(r *Reader) { r.Uint(255) }, func(r *Reader) { r.Int() }
	readString, readList := func(r *Reader) { r.String(2) }, func(r *Reader) { r.List(2) }
	for _, c := range []struct {
		data string
		read func(*Reader)
		want string
	}{
		{"", readUint, "unexpected EOF"},
		{"\xcd\x01", readUint, "EOF"},
		{"\xcd\x01\x01", readUint, "257 is over the limit of 255"},
		{"\xff", readUint, "not an unsigned integer"},
		{"\xc0", readUint, "not an unsigned integer"},
		{"\x01\x02", readUint, "byte 1: 1 bytes follow"},
		{"\xcf\x80\x00\x00\x00\x00\x00\x00\x00", readInt, "over the limit"},
		{"\xca\x00\x00\x00\x00", readInt, "not an integer"},
		{"\x01", func(r *Reader) { r.Bool() }, "not a boolean"},
		{"\xc0", readString, "not a string"},
		{"\xa3abc", readString, "length 3 is over the limit of 2"},
		{"\xa2a", readString, "length 2 with 1 bytes left"},
		{"\x80", readList, "not an array"},
		{"\x93\x01\x02\x03", readList, "length 3 is over the limit of 2"},
		{"\x91\x01", func(r *Reader) { r.Struct(2) }, "1 fields where 2 are needed"},
		{"\xc1", func(r *Reader) { r.Skip(1) }, "c1"},
	} {
		r := reader(c.data)
		c.read(r)
		if err := r.Finish(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q gave %v, want %q", c.data, err, c.want)
		}
	}
}

func TestTheFirstErrorSticksUntilReset(t *testing.T) {
	r := reader("\x01\x02")
	r.Bool()
	r.Failf("a later error")
	if v, err := r.Uint(9), r.Finish(); v != 0 || err == nil || !strings.Contains(err.Error(), "not a boolean") {
		t.Errorf("got %d, %v", v, err)
	}
	r.Reset([]byte{7})
	if v, err := r.Uint(9), r.Finish(); v != 7 || err != nil {
		t.Errorf("after Reset: %d, %v", v, err)
	}
}

func TestAppendingToBytesLeavesTheInputAlone(t *testing.T) {
	r := reader("\xa1a\x07")
	_ = append(r.Bytes(1), 9)
	if v := r.Uint(9); v != 7 {
		t.Errorf("got %d, want 7", v)
	}
}

func TestSkipPassesExactlyOneValueOfAnyType(t *testing.T) {
	long := strings.Repeat("x", 300)
	for _, v := range []any{
		nil, true, -1, 1 << 40, float32(1), 2.5, "s", long, []byte(long), time.Unix(1, 1),
		make([]any, 20), map[string]any{"k": []any{map[string]any{}, 1}, "l": "m"},
	} {
		data, err := msgpack.Marshal(v)
		if err != nil {
			t.Fatal(err)
		}
		r := reader(string(data) + "\x07")
		if r.Skip(1); r.Uint(7) != 7 || r.Finish() != nil {
			t.Errorf("skipping %v: %v", v, r.Finish())
		}
		for n := range data {
			r := reader(string(data[:n]))
			if r.Skip(1); r.Finish() == nil {
				t.Errorf("skipped %d of the %d bytes of %v", n, len(data), v)
			}
		}
	}
}

func TestHostileInputCostsLittleMemory(t *testing.T) {
	const huge = "\x7f\xff\xff\xff"
	for data, valid := range map[string]bool{
		"\xdd" + huge: false, "\xdf" + huge: false, "\xdb" + huge: false, "\xc6" + huge: false,
		"\xc9" + huge + "\x01":                     false,
		strings.Repeat("\x91", 1<<19) + "\x00":     true,
		strings.Repeat("\x81\x00", 1<<18) + "\x00": true,
	} {
		skipper, lister, texter := reader(data), reader(data), reader(data)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		skipper.Skip(1)
		ReadList(lister, math.MaxInt, (*Reader).Int)
		texter.String(math.MaxInt)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; used > 64<<10 || after.StackInuse > before.StackInuse+1<<20 {
			t.Errorf("%.8q took %d bytes, and a stack of %d", data, used, after.StackInuse)
		}
		if (skipper.Finish() == nil) != valid || lister.Finish() == nil || texter.Finish() == nil {
			t.Errorf("%.8q gave %v, %v and %v", data, skipper.Finish(), lister.Finish(), texter.Finish())
		}
	}
}
