package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
)

func TestInitCopiesResourcesAsGiven(t *testing.T) {
	const url = `host=h1,h2 port=1,2 password=hunter2 options='-c a="b\c"' `
	var files clusterFiles
	inProcess(t, "init", "--dir", filepath.Join(t.TempDir(), "new", "d"), "--resource", "a="+url, "--hosts", "h1, h2,[::1]", "--json").
		expect(t, 0, "n3.toml").decode(t, &files)
	for _, path := range []string{files.Client, files.Admin, files.Nodes[2].Config} {
		f, err := config.Load(path)
		noError(t, err)
		if len(f.Resources) != 1 || f.Resources[0].Value != url || f.Nodes[1].Address != "h2:7412" || f.Nodes[2].HTTP != "[::1]:7403" {
			t.Errorf("%s has %v and %v", path, f.Resources, f.Nodes)
		}
	}
}

func TestInitSaysWhatToTypeNext(t *testing.T) {
	t.Chdir(t.TempDir())
	inProcess(t, "init", "--dir", "it's here").expect(t, 0, `pcnode serve --config 'it'\''s here/n3.toml'`, "no --resource")
}

func TestInitAndDevRefuseABadURLBeforeWritingAnything(t *testing.T) {
	t.Chdir(t.TempDir())
	for url, cause := range map[string]string{
		"postgres://u:hunter2@127.0.0.1:1/d?sslrootcert=/absent&sslmod=require": "did you mean sslmode?",
		"host=127.0.0.1 port=1 password=hunter2 gssencmode=require":             "gssencmode=require is not supported",
		"jdbc:mysql://127.0.0.1:1/d?user=u&password=hunter2&sslMode=REQUIRED":   "write tls=skip-verify",
		"u:hunter2@tcp(127.0.0.1:1)/d?allowAllFiles=true":                       "allowAllFiles",
		"kv://:hunter2@127.0.0.1":                                               "kv://:SECRET@HOST:PORT",
		"u:hunter2@127.0.0.1:1/d":                                               "URL",
	} {
		t.Setenv("A", url)
		noError(t, os.WriteFile("a.url", []byte(url+"\r\n"), 0o600))
		for _, value := range []string{url, "env:A", "file:../a.url"} {
			for _, command := range []string{"init", "dev"} {
				inProcess(t, command, "--dir", "d", "--resource", "a="+value).expect(t, exitUsage, "resource a", cause)
				if _, err := os.Stat("d"); err == nil {
					t.Fatalf("%s wrote files for %s", command, value)
				}
			}
		}
	}
}

func TestInitOnlyWarnsOfFilesThatTheNodesMayHave(t *testing.T) {
	inProcess(t, "init", "--dir", t.TempDir(), "--resource", "a=host=h password=hunter2 sslrootcert=/absent/a.pem",
		"--resource", "b=u:hunter2@tcp(h)/d?tls-ca=/absent/b.pem", "--resource", "c=file:/absent/c.url").
		expect(t, 0, "/absent/a.pem", "/absent/b.pem", "/absent/c.url")
}

func TestInitAsksForTheNameOfAResourceInAnyForm(t *testing.T) {
	for _, url := range []string{"host=h password=hunter2", "password=hunter2 host=h", "u:hunter2@tcp(h)/d?tls=true"} {
		inProcess(t, "init", "--dir", t.TempDir(), "--resource", url).expect(t, exitUsage, "is not NAME=URL")
	}
}
