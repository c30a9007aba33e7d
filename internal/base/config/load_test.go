package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const (
	testToken = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
	nodeText  = `name = "n1"
token_file = "token"
admin_key_file = "admin.key"
node_key_file = "node.key"
[[nodes]]
name = "n1"
address = "127.0.0.1:11"
gossip = "h1:21"
http = "127.0.0.1:1"
[[nodes]]
name = "n2"
address = "h2:11"
gossip = "h2:21"
http = "h2:1"
[[nodes]]
name = "n3"
address = "h3:11"
gossip = "h3:21"
http = "h3:1"
[resources]
b = "postgres://u:hunter2@h/d"
a = "env:PCNODE_TEST_URL"
c = "file:c.url"
`
)

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func loadText(t *testing.T, text string) (*File, error) {
	t.Helper()
	dir := t.TempDir()
	for name, content := range map[string]string{
		"n1.toml": text, "token": "\ufeff " + testToken + "\r\n", "admin.key": NewSecret(), "node.key": NewSecret(),
		"short": "abc", "blank": "\n",
	} {
		write(t, filepath.Join(dir, name), content)
	}
	return Load(filepath.Join(dir, "n1.toml"))
}

func TestLoadReadsWhatWindowsSaves(t *testing.T) {
	utf16 := "\xff\xfe" + strings.Join(strings.Split(strings.ReplaceAll(nodeText, "\n", "\r\n"), ""), "\x00") + "\x00"
	f := must(loadText(t, utf16))
	if string(f.Token) != testToken || f.Listen != "127.0.0.1:11" || f.Resources[0].Name != "b" || filepath.Base(f.DataDir) != "n1" {
		t.Errorf("got %+v", f)
	}
}

func TestLoadNamesTheLineAndKeepsSecrets(t *testing.T) {
	const url = `"postgres://u:hunter2@h/d"`
	for _, c := range []struct{ old, changed, want string }{
		{"token_file", "token", `:2: unknown key "token"; the nearest valid one is "token_file"`},
		{"token_file", "Data-Dir", `:2: unknown key "Data-Dir"; the nearest valid one is "data_dir"`},
		{`address = "h2`, `addr = "h2`, `:12: unknown key "addr"; the nearest valid one is "address"`},
		{"[resources]", "[resource]", `:20: unknown key "resource"; the nearest valid one is "resources"`},
		{"token_file", testToken, ":2: unknown key; the keys here are"},
		{`c = "file:c.url"`, `data_dir = "x"`, ":23: data_dir belongs at the top"},
		{`http = "h3:1"`, `listen = ":1"`, ":19: listen belongs at the top"},
		{`name = "n1"`, `name = "m2"`, `:1: name "m2" is not among the [[nodes]]; the nearest is "n2"`},
		{`name = "n1"`, ``, "n1.toml: the key name is missing"},
		{`gossip = "h2:21"`, ``, ":10: the key gossip is missing"},
		{`"n3"`, `"N2"`, `:16: name "N2" is already used on line 11`},
		{`"n3"`, `"../x"`, ":16: name: a name is"},
		{`"n3"`, `"` + strings.Repeat("x", 64) + `"`, ":16: name: a name is 1 to 63"},
		{`"h3:1"`, `"127.0.0.1:11"`, `:19: http "127.0.0.1:11" is already used on line 7`},
		{`"h2:11"`, `7412`, ":12: address must be a string"},
		{`"h2:11"`, `"h2:65536"`, ":12: address: an address is HOST:PORT"},
		{`"h2:11"`, url, ":12: address: an address is HOST:PORT"},
		{`"h2:11"`, `"0.0.0.0:11"`, ":12: address: the host must be one that others can reach"},
		{"token_file", "retention = '99ms'\ntoken_file", ":2: retention: the value must be a duration of at least 100ms"},
		{"token_file", "join = 'yes'\ntoken_file", ":2: join must be true or false"},
		{"[resources]", "[[resources]]", ":20: resources must be a table"},
		{`"token"`, `"` + testToken + `"`, ":2: token_file: the value must be a path"},
		{`"token"`, `"absent"`, "absent: no such file"},
		{`"token"`, `"blank"`, "blank: the file must hold the credential"},
		{`"token"`, `"short"`, "shorter than 16"},
		{`"node.key"`, `"token"`, ":4: node_key_file: the token, the admin key and the node key must all differ"},
		{url, strings.Trim(url, `"`), ":21: not valid TOML"},
		{url, url[:len(url)-1], ":21: not valid TOML"},
		{url, `"password=hunter2"`, ":21: b: the value must be a URL"},
		{url, `"env:` + url[1:], ":21: b: env: must be followed"},
		{url, `"file:` + url[1:], ":21: b: file: must be followed"},
		{"b = ", url + " = ", ":21: bad resource name"},
		{"c = ", "c =\u00a0", ":23: not valid TOML: retype U+00A0"},
		{`"h2:11"`, `“h2:11”`, ":12: not valid TOML: retype U+201C"},
		{`c = `, `b = `, ":23: not valid TOML"},
		{"hunter2", "hunter2\xe9", ":21: this line is not UTF-8"},
		{nodeText, testToken, ":1: not valid TOML"},
		{nodeText, "", "not 0"},
	} {
		_, err := loadText(t, strings.Replace(nodeText, c.old, c.changed, 1))
		if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), "n1.toml") {
			t.Errorf("with %s:\n got %v\nwant %s", c.changed, err, c.want)
		} else if strings.Contains(err.Error(), "hunter2") || strings.Contains(err.Error(), testToken[:16]) {
			t.Errorf("a secret is in %q", err)
		}
	}
}

func TestResourcesResolveOnDemand(t *testing.T) {
	f := must(loadText(t, nodeText))
	check := func(name, want string) {
		t.Helper()
		r, _ := f.Resource(name)
		got, err := r.URL()
		if err != nil && !strings.Contains(err.Error(), want) || err == nil && got != want {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, want)
		}
	}
	check("b", "postgres://u:hunter2@h/d")
	check("a", "n1.toml:22: resource a: the environment variable PCNODE_TEST_URL is not set")
	check("c", "c.url: no such file")
	t.Setenv("PCNODE_TEST_URL", "hunter2")
	check("a", "env:PCNODE_TEST_URL must hold one URL")
	t.Setenv("PCNODE_TEST_URL", "kv://a")
	check("a", "kv://a")
	write(t, filepath.Join(filepath.Dir(f.Path), "c.url"), "\ufeffkv://c\r\n")
	check("c", "kv://c")
}
