package e2e

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestTheReadmesTransfer(t *testing.T) {
	readme, err := os.ReadFile("../../README.md")
	must(t, err)
	example, err := os.ReadFile("../../examples/transfer/main.go")
	must(t, err)
	_, shown, _ := strings.Cut(string(readme), "```go\n")
	shown, _, _ = strings.Cut(shown, "```")
	if squeeze := func(s string) string { return strings.Join(strings.Fields(s), " ") }; shown == "" || !strings.Contains(squeeze(string(example)), squeeze(shown)) {
		t.Errorf("the README's code is not the example's:\n%s", shown)
	}

	r := newRig(t, 3)
	for i := range servers {
		r.sql(i, "CREATE VIEW accounts AS SELECT 1 AS id, value AS balance FROM "+r.table+"; INSERT INTO "+r.table+" VALUES ('"+account+"', 0)")
		defer r.sql(i, "DROP VIEW accounts")
	}
	out, err := exec.Command("go", "run", "../../examples/transfer", r.ClientConfig(), servers[0].URL(), servers[1].URL()).CombinedOutput()
	if err != nil || !strings.HasSuffix(string(out), "committed\n") {
		t.Fatalf("%v: %s", err, out)
	}
	r.moved += 100
	r.audit()
}
