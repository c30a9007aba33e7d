package wire

import (
	"math"
	"regexp"
	"strings"
	"testing"
)

var (
	longestID = TxID{max48, max48, math.MaxUint64, max48, math.MaxUint32, math.MaxUint16, CallerHTTP}
	// The grammar of ids, which has no leading zeros and nothing to quote.
	txPattern  = strings.ReplaceAll("pc-N-N-N-N-[sh]N-N", "N", "(0|[1-9a-z][0-9a-z]*)")
	txGrammar  = regexp.MustCompile("^" + txPattern + "$")
	xidGrammar = regexp.MustCompile("^" + txPattern + `\.[1-9a-z][0-9a-z]*$`)

	badIDs = []string{
		"", "pc", "pc------", "pc-1-2-3-4--6", "pc-1-2-3-4-s-6", "pc-1-2-3-4-s5", "pc-1-2-3-4-s5-6-7",
		"PC-1-2-3-4-s5-6", "px-1-2-3-4-s5-6", "pc-A-2-3-4-s5-6", "pc-01-2-3-4-s5-6", "pc-+1-2-3-4-s5-6",
		"pc-1-2--3-4-s5-6", "pc-1_0-2-3-4-s5-6", "pc-1-2-3-4-x5-6", "pc-1-2-3-4-S5-6", " pc-1-2-3-4-s5-6",
		"pc-1-2-3-4-s5-6\n", "pc-1-2-3-4-s5-6'", "pc-1-2-3-4-s5-６",
		// One over each field's limit.
		"pc-2rrvthnxts-2-3-4-s5-6", "pc-1-1ekg-3-4-s5-6", "pc-1-2-2rrvthnxts-4-s5-6",
		"pc-1-2-3-1z141z4-s5-6", "pc-1-2-3-4-s3w5e11264sgsg-6", "pc-1-2-3-4-s5-2rrvthnxts",
	}
)

func TestTheLongestIDFitsXA(t *testing.T) {
	const want = "pc-2rrvthnxtr-1ekf-2rrvthnxtr-1z141z3-h3w5e11264sgsf-2rrvthnxtr"
	if got := longestID.String(); got != want || len(got) > 64 {
		t.Errorf("got %s, of %d bytes; want %s", got, len(got), want)
	}
}

func TestIDsRoundTrip(t *testing.T) {
	g := seeded(t)
	for range 3000 {
		x := XID{g.tx(), g.branch(g.IntN(255))}
		if got, err := ParseTxID(x.Tx.String()); got != x.Tx || err != nil || !txGrammar.MatchString(x.Tx.String()) {
			t.Fatalf("%v came back as %v, %v", x.Tx, got, err)
		}
		if got, err := ParseXID(x.String()); got != x || err != nil || !xidGrammar.MatchString(x.String()) {
			t.Fatalf("%v came back as %v, %v", x, got, err)
		}
	}
}

func TestAnIDHasOneForm(t *testing.T) {
	const good = "pc-1-2-3-4-s5-6"
	for _, s := range append(badIDs, good+".1") {
		if id, err := ParseTxID(s); err == nil {
			t.Errorf("%q parses as %v", s, id)
		}
		if x, err := ParseXID(s + ".1"); err == nil {
			t.Errorf("%q parses as %v", s+".1", x)
		}
	}
	for _, branch := range []string{"", ".", ".0", ".01", ".A", ".+1", ".-1", ".1.", ".1 ", ".3w5e11264sgsg"} {
		if x, err := ParseXID(good + branch); err == nil {
			t.Errorf("%q parses as %v", good+branch, x)
		}
	}
}

func TestAnErrorQuotesLittleOfItsInput(t *testing.T) {
	long := strings.Repeat("x\n", 10_000)
	_, errTx := ParseTxID(long)
	_, errXID := ParseXID(long)
	for _, err := range []error{errTx, errXID} {
		if err == nil || len(err.Error()) > 200 || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %.300v", err)
		}
	}
}

func FuzzParseTxID(f *testing.F) {
	for _, s := range append(badIDs, longestID.String(), "pc-0-0-0-0-s0-0") {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if id, err := ParseTxID(s); err == nil {
			if id.String() != s || len(s) > 63 || !txGrammar.MatchString(s) {
				t.Fatalf("%q parses as %v", s, id)
			}
			wantMessage(t, encode(Recover{id}), Recover{id})
		}
	})
}

func FuzzParseXID(f *testing.F) {
	for _, s := range append(badIDs, longestID.String(), "pc-0-0-0-0-s0-0") {
		f.Add(s + ".1")
	}
	f.Fuzz(func(t *testing.T, s string) {
		if x, err := ParseXID(s); err == nil && (x.String() != s || !xidGrammar.MatchString(s)) {
			t.Fatalf("%q parses as %v", s, x)
		}
	})
}
