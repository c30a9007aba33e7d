package version

import (
	"runtime/debug"
	"testing"
)

func TestRecordedCommit(t *testing.T) {
	revision := debug.BuildSetting{Key: "vcs.revision", Value: "abc"}
	for want, settings := range map[string][]debug.BuildSetting{
		"":          {{Key: "vcs.modified", Value: "true"}},
		"abc":       {revision, {Key: "vcs.modified", Value: "false"}},
		"abc-dirty": {revision, {Key: "vcs.modified", Value: "true"}},
	} {
		if got := recordedCommit(settings); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
