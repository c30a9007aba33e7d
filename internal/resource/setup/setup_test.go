package setup

import (
	"encoding/json"
	"testing"
)

func TestAFaultKeepsTheKeysThatReleasesExchange(t *testing.T) {
	const want = `{"What":"fsync is off","Mend":"turn it on"}`
	if got, err := json.Marshal(Fault{What: "fsync is off", Fix: "turn it on"}); err != nil || string(got) != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}
