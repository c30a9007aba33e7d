package manualtest

import (
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	link        = regexp.MustCompile(`\]\(([^):]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\w -]`)
)

func anchors(p Page) (names []string) {
	for _, m := range heading.FindAllStringSubmatch(p.Prose(), -1) {
		names = append(names, strings.ReplaceAll(strings.ToLower(punctuation.ReplaceAllString(m[1], "")), " ", "-"))
	}
	return names
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, from := range Paths(t) {
		for _, m := range link.FindAllStringSubmatch(Read(t, from).Prose(), -1) {
			to, anchor, _ := strings.Cut(m[1], "#")
			if to == "" {
				to = path.Base(from)
			}
			to = path.Join(path.Dir(from), to)
			if _, err := os.Stat(filepath.Join(Root, to)); err != nil {
				t.Errorf("%s: %v", from, err)
			} else if anchor != "" && !slices.Contains(anchors(Read(t, to)), anchor) {
				t.Errorf("%s: %s has no heading %s", from, to, anchor)
			}
		}
	}
}

func TestTheReadmeLinksEveryPage(t *testing.T) {
	readme := string(Read(t, "README.md"))
	for _, page := range Paths(t)[1:] {
		if !strings.Contains(readme, "]("+page+")") {
			t.Errorf("no link to %s", page)
		}
	}
}

func TestEveryAlertHasItsCure(t *testing.T) {
	alerts := regexp.MustCompile(`(?m)- alert: (\w+)$`).FindAllStringSubmatch(string(Read(t, "deploy/alerts.yml")), -1)
	if len(alerts) == 0 {
		t.Fatal("no alerts")
	}
	headings := anchors(Read(t, "docs/operations.md"))
	for _, m := range alerts {
		if !slices.Contains(headings, strings.ToLower(m[1])) {
			t.Errorf("docs/operations.md has no heading %s", m[1])
		}
	}
}
