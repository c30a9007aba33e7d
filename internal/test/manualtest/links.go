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

// anchors returns the names by which links refer to a page's headings.
func anchors(p Page) (names []string) {
	for _, m := range heading.FindAllStringSubmatch(p.Prose(), -1) {
		names = append(names, strings.ReplaceAll(strings.ToLower(punctuation.ReplaceAllString(m[1], "")), " ", "-"))
	}
	return names
}

// CheckLinks fails the test for each link that leads to no file or no heading. root is a
// checkout, or an unpacked release archive.
func CheckLinks(t testing.TB, root string) {
	t.Helper()
	headings := make(map[string][]string)
	headingsOf := func(page string) []string {
		if headings[page] == nil {
			headings[page] = anchors(readIn(t, root, page))
		}
		return headings[page]
	}
	for _, from := range pathsIn(t, root) {
		for _, m := range link.FindAllStringSubmatch(readIn(t, root, from).Prose(), -1) {
			to, anchor, _ := strings.Cut(m[1], "#")
			if to == "" {
				to = path.Base(from)
			}
			to = path.Join(path.Dir(from), to)
			if _, err := os.Stat(filepath.Join(root, to)); err != nil {
				t.Errorf("%s: %v", from, err)
			} else if anchor != "" && !slices.Contains(headingsOf(to), anchor) {
				t.Errorf("%s: %s has no heading %s", from, to, anchor)
			}
		}
	}
}
