package credential

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

const (
	maxFile = 1 << 20
	// minSecret is the fewest characters that a node accepts as a key.
	minSecret = 16
	// maxOverlap bounds the keys that are accepted for one role at once.
	maxOverlap = 8
)

// OverlapFile returns the path of the file that lists further keys, one on each line,
// which are accepted beside the one at path. Except during a rotation it is empty or absent.
func OverlapFile(path string) string { return path + ".overlap" }

// read returns the files' content, which is old itself if nothing has changed. Keys and
// certificates are read separately, so that a faulty certificate cannot delay the
// withdrawal of a key, nor a faulty key that of a certificate.
func (f Files) read(old *Set) *Set {
	next := *old
	keys, keysErr := f.readKeys()
	if keysErr == nil && keys != nil {
		next.keys = keys
	}
	certs, certsErr := f.readCerts(old.Certs)
	if certsErr == nil {
		next.Certs = certs
	}
	next.Err = cmp.Or(keysErr, certsErr)
	sameKeys := maps.EqualFunc(old.keys, next.keys, func(a, b [][]byte) bool { return slices.EqualFunc(a, b, bytes.Equal) })
	if sameKeys && next.Certs == old.Certs && fmt.Sprint(next.Err) == fmt.Sprint(old.Err) {
		return old
	}
	return &next
}

// readKeys returns each role's accepted keys, or nil if no key file is named.
func (f Files) readKeys() (map[Role][][]byte, error) {
	var all map[Role][][]byte
	owners := map[string]Role{}
	isNode := f.NodeKeyFile != ""
	for _, file := range []struct {
		role          Role
		setting, path string
	}{{Application, "token_file", f.TokenFile}, {Admin, "admin_key_file", f.AdminKeyFile}, {Node, "node_key_file", f.NodeKeyFile}} {
		if file.path == "" {
			continue
		}
		keys, err := readWithOverlap(file.path)
		for _, key := range keys {
			owner, seen := owners[string(key)]
			if isNode && len(key) < minSecret {
				err = fmt.Errorf("a credential in %s, or in its overlap file, is shorter than %d characters", file.path, minSecret)
			} else if seen && owner != file.role {
				err = errors.New("the token, the admin key and the node key must all differ")
			}
			owners[string(key)] = file.role
		}
		if err != nil {
			return nil, &Error{file.setting, err}
		}
		if all == nil {
			all = map[Role][][]byte{}
		}
		all[file.role] = keys
	}
	return all, nil
}

func readWithOverlap(path string) ([][]byte, error) {
	key, err := ReadSecret(path)
	if err != nil {
		return nil, err
	}
	text, err := textutil.ReadFile(OverlapFile(path), maxFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	keys := [][]byte{key}
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && line != string(key) {
			keys = append(keys, []byte(line))
		}
	}
	if len(keys) > maxOverlap {
		return nil, fmt.Errorf("%s: over the limit of %d credentials at once", OverlapFile(path), maxOverlap)
	}
	return keys, nil
}

var secretPattern = regexp.MustCompile(`^\s*(pcapp_\S+_)?[0-9a-f]{64}\s*$|.://|-----BEGIN|@(tcp[46]?|unix)\(|(^|\s)password\s*=`)

// LooksSecret reports whether s looks like a credential or a URL. If one was written where
// a path belongs, an error that quoted the path would disclose it.
func LooksSecret(s string) bool { return secretPattern.MatchString(s) }

// ErrNotAPath is the error for such a value, which it does not quote.
var ErrNotAPath = errors.New("the value must be a path, not a credential or a URL")

func readText(path string) (string, error) {
	text, err := textutil.ReadFile(path, maxFile)
	if err != nil && LooksSecret(path) {
		return "", ErrNotAPath
	}
	return text, err
}

// ReadSecret returns the one line of text in a file, without the space around it.
func ReadSecret(path string) ([]byte, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	text = strings.TrimSpace(text)
	if text == "" || strings.Contains(text, "\n") {
		return nil, &textutil.FileError{Path: path, Err: errors.New("the file must hold the credential, on one line, and nothing else")}
	}
	return []byte(text), nil
}
