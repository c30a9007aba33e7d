package mysqlurl

import (
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for url, want := range map[string]string{
		"mysql://u@h/d": "u  tcp h:3306 d preferred",
		"mariadb://u%40x:p%2F:%23@[::1]:7/d%20e?tls=true": "u@x p/:# tcp [::1]:7 d e true",
		"mysql://u:p@/d?socket=/run/s&tls=false":          "u p unix /run/s d false",
	} {
		c, err := parse(url)
		if err != nil {
			t.Fatalf("%s: %v", url, err)
		}
		if got := strings.Join([]string{c.User, c.Passwd, c.Net, c.Addr, c.DBName, c.TLSConfig}, " "); got != want {
			t.Errorf("%s: got %q, want %q", url, got, want)
		}
	}
}

func TestAnAuthorityMakesTLSRequiredAndVerified(t *testing.T) {
	server := httptest.NewTLSServer(nil) // for its certificate
	defer server.Close()
	path := filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := parse("mysql://u@h/d?tls-ca=" + path)
	if err != nil || c.TLS == nil || c.TLS.InsecureSkipVerify || c.AllowFallbackToPlaintext {
		t.Fatalf("%+v, %v", c, err)
	}
}

func TestBadURLsAreRefusedWithoutTheirPasswords(t *testing.T) {
	for url, want := range map[string]string{
		"mysql://u:hunter2@tcp(h:3306)/d":       "has the form",
		"u:hunter2@tcp(h)/d":                    "has the form",
		"mysql://u:x@hunter2@h/d":               "write @ as %40",
		"mysql://u:1/hunter2@h/d":               "write @ as %40",
		"mysql://u:hunter2%@h/d":                "% as %25",
		"mysql://u:hunter2@h":                   "a user and a database",
		"mysql://u@h/d?password=hunter2":        "only the parameters",
		"mysql://u@h/d?tls=hunter2":             "tls is true",
		"mysql://u:hunter2@h/d?tls-ca=none.pem": "none.pem",
	} {
		_, err := Open(url)
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, "hunter2") {
			t.Errorf("%s: %v", url, err)
		}
	}
}
