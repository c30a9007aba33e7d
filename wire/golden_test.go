package wire

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
)

// Each line of a file is a frame of that protocol version, and what it means. Every
// later version must read it so, and write the same fields first. Add a file for a new
// version, and change none.
func TestGoldenFrames(t *testing.T) {
	var text []byte
	for _, name := range []string{"frames-v1.txt", "frames-v2.txt"} {
		frames, err := os.ReadFile("testdata/" + name)
		if err != nil {
			t.Fatal(err)
		}
		text = append(text, frames...)
	}
	kinds := make(map[string]bool)
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(line, " ", 3)
		frame, err := hex.DecodeString(fields[1])
		if err != nil {
			t.Fatal(err)
		}
		got, err := new(Codec).Decode(frame)
		if err != nil || fmt.Sprintf("%T", got) != "wire."+fields[0] {
			t.Fatalf("a %s reads as %T, %v", fields[0], got, err)
		}
		want := reflect.New(reflect.TypeOf(got))
		if err := json.Unmarshal([]byte(fields[2]), want.Interface()); err != nil || !reflect.DeepEqual(got, want.Elem().Interface()) {
			t.Errorf("got %+v, want %s (%v)", got, fields[2], err)
		}
		if again := encode(got); !strings.HasPrefix(string(again[1:]), string(frame[1:])) {
			t.Errorf("a %s is written as %x, want %x", fields[0], again, frame)
		}
		kinds[fields[0]] = true
	}
	if len(kinds) != len(decoders)-1 {
		t.Errorf("the files have %d kinds of %d", len(kinds), len(decoders)-1)
	}
}
