package textutil

import (
	"fmt"
	"strings"
	"testing"
)

func TestScheme(t *testing.T) {
	for want, texts := range map[string][]string{
		"postgres":    {"postgres://h/d", "host=h", "sslmode = require dbname = d", "password='a://b@tcp(c)/' service=s", "Host=h;Database=d"},
		"postgresql":  {"jdbc:postgresql://h/d", "postgresql+psycopg2://h/d"},
		"mysql":       {"mysql+pymysql://u@h/d", "jdbc:mysql://h/d", "u:p@tcp(h)/d", "u:a://b@unix(/s)/d", "u@/d", "u:p@(h:1)/d", "tcp(h)/d?user=u"},
		"mariadb":     {"jdbc:mariadb://h/d"},
		"jdbc:oracle": {"jdbc:oracle://h/d"},
		"":            {"", "u:p@h/d", "password=p", "DATABASE_URL=postgres://h/d?user=u", "/run/url", `"postgres://h/d"`},
	} {
		for _, text := range texts {
			if got := Scheme(text); got != want {
				t.Errorf("%s: got %q, want %q", text, got, want)
			}
		}
	}
}

func TestPasswordsAreFoundInEveryForm(t *testing.T) {
	for _, url := range []string{
		"postgres://u:hunter2@h/d", "jdbc:mysql://h/d?user=u&password=hunter2", "host=h password=hunter2", "host=h password = hunter2 port=1",
		`host=h password='it\'s hunter2'`, `host=h password=a\ hunter2`, "host=h password='a hunter2", "host=h sslpassword=hunter2",
		"host=h oauth_client_secret=hunter2", "postgres://h/d?scram_client_key=hunter2",
		"u:hunter2@tcp(h)/d", "u:hunter2 @:/hunter2@unix(/s)/d", "u:hunter2@/d", "u:hunter2@(h:1)/d", "u@tcp(h)/d?password=hunter2",
	} {
		if got := WithoutURLs(fmt.Sprintf("no %s\nnor %[1]q", url)); strings.Contains(got, "hunter2") || !HoldsPassword(url) {
			t.Errorf("%s: got %s, and %v", url, got, HoldsPassword(url))
		}
	}
	for _, text := range []string{"postgres://u@h:1/d", "host=h passfile=/p", "u@tcp(h:1)/d", "n1.toml:3: a=@/x.sql: wrong password"} {
		if got := WithoutURLs(text); got != text || HoldsPassword(text) {
			t.Errorf("%s: got %s, and %v", text, got, HoldsPassword(text))
		}
	}
}
