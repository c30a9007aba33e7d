package proc

import (
	"bytes"
	"io"
	"sync"
)

// maxLine bounds what is held back while a line has no end.
const maxLine = 64 << 10

// A Console merges several children's output a line at a time. It is itself a
// writer, for the parent's own lines.
type Console struct {
	mu  sync.Mutex
	out io.Writer
}

// NewConsole returns a console that writes to out.
func NewConsole(out io.Writer) *Console { return &Console{out: out} }

func (c *Console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.out.Write(p)
}

// Prefixed returns a writer for one child, which starts each line with prefix.
func (c *Console) Prefixed(prefix string) io.Writer { return &prefixed{console: c, prefix: prefix} }

type prefixed struct {
	console *Console
	prefix  string
	line    []byte
}

// Write never fails: a child must not die because nobody reads its log.
func (w *prefixed) Write(p []byte) (int, error) {
	for part := range bytes.Lines(p) {
		text, ended := bytes.CutSuffix(part, []byte("\n"))
		w.line = append(w.line, text...)
		if ended || len(w.line) >= maxLine {
			_, _ = io.WriteString(w.console, w.prefix+string(w.line)+"\n")
			w.line = w.line[:0]
		}
	}
	return len(p), nil
}
