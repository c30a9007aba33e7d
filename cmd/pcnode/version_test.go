package main

import (
	"runtime"
	"testing"
)

func TestVersion(t *testing.T) {
	for _, ask := range []string{"version", "--version"} {
		var got map[string]any
		inProcess(t, ask, "--json").expect(t, 0).decode(t, &got)
		name, _ := got["version"].(string)
		if name == "" || got["protocol"] != 2.0 || got["oldest_protocol"] != 1.0 || got["store_format"] != 2.0 ||
			got["go"] != runtime.Version() || got["platform"] != runtime.GOOS+"/"+runtime.GOARCH {
			t.Errorf("%s: %v", ask, got)
		}
		inProcess(t, ask).expect(t, 0, "pcnode "+name+"\n", "protocol 2 (oldest 1)", "store format 2")
	}
	inProcess(t, "status", "--version").expect(t, exitUsage, "unknown option --version")
}
