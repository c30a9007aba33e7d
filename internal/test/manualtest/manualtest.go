// Package manualtest reads the README and the manual, for the tests that hold them
// against the product.
package manualtest

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Root is the top of the checkout, wherever a test moves later.
var Root = findRoot()

func findRoot() string {
	dir, _ := os.Getwd() // Read reports what follows from a failure
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "CONTRIBUTING.md")); err == nil {
			break
		}
	}
	return dir
}

// Paths returns every page's path from Root, the README's first.
func Paths(t testing.TB) []string {
	t.Helper()
	return pathsIn(t, Root)
}

func pathsIn(t testing.TB, root string) []string {
	t.Helper()
	paths := []string{"README.md", "CONTRIBUTING.md"}
	err := fs.WalkDir(os.DirFS(root), "docs", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ".md" {
			paths = append(paths, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return paths
}

// A Page is Markdown.
type Page string

// Read returns the file at a path from Root.
func Read(t testing.TB, path string) Page {
	t.Helper()
	return readIn(t, Root, path)
}

func readIn(t testing.TB, root, path string) Page {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root, path))
	if err != nil {
		t.Fatal(err)
	}
	return Page(text)
}

var fenced = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

// Blocks returns the fenced blocks in a language.
func (p Page) Blocks(language string) (blocks []string) {
	for _, m := range fenced.FindAllStringSubmatch(string(p), -1) {
		if m[1] == language {
			blocks = append(blocks, m[2])
		}
	}
	return blocks
}

// Prose returns the page without its fenced blocks.
func (p Page) Prose() string { return fenced.ReplaceAllString(string(p), "") }

// Section returns the text between a heading and the next of the second level.
func (p Page) Section(heading string) Page {
	_, text, _ := strings.Cut(string(p), "# "+heading+"\n")
	text, _, _ = strings.Cut(text, "\n## ")
	return Page(text)
}

// varying matches what differs between runs: ids, numbers, and the space that aligns them.
var varying = regexp.MustCompile(`\bpc-[0-9a-z.-]+|[0-9]+(\.[0-9]+)?|\s+`)

// MustShow fails the test unless the page shows some output, and each line of it is
// among the given lines.
func (p Page) MustShow(t testing.TB, printed string) {
	t.Helper()
	var shapes []string
	for line := range strings.Lines(printed) {
		shapes = append(shapes, varying.ReplaceAllString(line, ""))
	}
	shown := strings.Join(p.Blocks("text"), "")
	if shown == "" {
		t.Error("the page shows no output")
	}
	for line := range strings.Lines(shown) {
		if shape := varying.ReplaceAllString(line, ""); shape != "" && !slices.Contains(shapes, shape) {
			t.Errorf("the page shows %q, but the output is:\n%s", line, printed)
		}
	}
}
