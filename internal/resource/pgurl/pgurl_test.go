package pgurl

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// isolate keeps the machine's own settings from the test.
func isolate(t *testing.T) (home string) {
	home = t.TempDir()
	t.Setenv("HOME", home)
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "PG") {
			t.Setenv(name, "")
		}
	}
	return home
}

// describe returns the account, each attempt with its kind of TLS, and the server's settings; or the error.
func describe(url string) string {
	config, _, err := Parse(url)
	if err != nil {
		return err.Error()
	}
	c := &config.ConnConfig.Config
	text := fmt.Sprintf("%s:%s/%s", c.User, c.Password, c.Database)
	for _, a := range Attempts(c) {
		mode := "plain"
		if a.TLSConfig != nil {
			mode = map[bool]string{true: "tls", false: "verified"}[a.TLSConfig.InsecureSkipVerify]
		}
		text += fmt.Sprintf(" %s:%d,%s", a.Host, a.Port, mode)
	}
	return text + " " + strings.TrimPrefix(fmt.Sprint(c.RuntimeParams), "map")
}

func TestForms(t *testing.T) {
	isolate(t)
	for url, want := range map[string]string{
		"postgres://u:p%25+@h/d":                                                                                 "u:p%+/d h:5432,tls h:5432,plain []",
		"postgres://u@h:1,[::1]:2/d?sslmode=disable&a.b=c+d%20e&":                                                "u:/d h:1,plain ::1:2,plain [a.b:c+d e]",
		`host=h  port = 1 user=u password='it\'s %@/' dbname=a\ b ssl=true`:                                      "u:it's %@//a b h:1,tls []",
		"host=/run user=u password=cGFzcw== options='-c a=b' search_path=":                                       "u:cGFzcw==/ /run:5432,plain [options:-c a=b search_path:]",
		"hostaddr=127.0.0.1,::1 port=1,2 user=u sslmode=require":                                                 "u:/ 127.0.0.1:1,tls ::1:2,tls []",
		"postgres://u@:1/d?hostaddr=::1&requiressl=1":                                                            "u:/d ::1:1,tls []",
		"postgresql+psycopg2://u:p@h/d?sslmode=require":                                                          "u:p/d h:5432,tls []",
		"jdbc:postgresql://h/d?user=u&password=a+b&ssl=true":                                                     "u:a b/d h:5432,verified []",
		"jdbc:postgresql://h/d?user=u&ssl=true&sslmode=require":                                                  "u:/d h:5432,tls []",
		"postgres://u@h/d?sslmode=verify-full&ssl=true&requiressl=0":                                             "u:/d h:5432,verified []",
		"postgres://u@h/d?sslmode=require&sslmode=disable":                                                       "u:/d h:5432,plain []",
		"postgres://u@h/d?ssl=true&user.name=a&search_path=required":                                             "u:/d h:5432,tls [search_path:required user.name:a]",
		"host=/run user=u options='-c a.sslmode=b'":                                                              "u:/ /run:5432,plain [options:-c a.sslmode=b]",
		`host=/run user=u options=endpoint=e password=a=b\ `:                                                     "u:a=b / /run:5432,plain [options:endpoint=e]",
		"postgres://u@h/d?sslmode=disable&sslmode=require":                                                       "u:/d h:5432,tls []",
		"postgres://u@h/d?ssl=true&TimeZone=UTC&Application_Name=a&jit=off":                                      "u:/d h:5432,tls [Application_Name:a TimeZone:UTC jit:off]",
		"postgres://u@h/d?ssl=true&fallback_application_name=f":                                                  "u:/d h:5432,tls [application_name:f]",
		"host=h user=u ssl=true fallback_application_name=f application_name=a":                                  "u:/ h:5432,tls [application_name:a]",
		"postgres://u@h/d?ssl=true&pool_max_conns=2&default_query_exec_mode=exec&paxoscommit.accept_fsync_off=1": "u:/d h:5432,tls []",
	} {
		if got := describe(url); got != want {
			t.Errorf("%s:\n got %s\nwant %s", url, got, want)
		}
		if err := Check(url); err != nil {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestRefusalsNameTheCauseAndNotThePassword(t *testing.T) {
	isolate(t)
	refusals := map[string]string{
		"postgres://u:hunter2%@h/d":                  "password has a bare %; write % as %25",
		"postgres://u:hunter2@h/100%":                "database has a bare %",
		"postgres://u:hunter2 x@h/d":                 "a space written as %20",
		"postgres://u:hunter2@h/d&sslmode=require":   "must follow a ?",
		"postgres://u@h/d?password=a&hunter2=b":      "the parameter after the password is neither",
		"postgres://u@h/d?password=a&hunter2":        "the parameter after the password has no value",
		"postgres://u@h/d?password=hunter2%":         "password has a bare %",
		"host=h password=a hunter2":                  "NAME='VALUE'",
		"host=h password='hunter2":                   "NAME='VALUE'",
		"host=h password=hunter2;sslmode=require":    "password runs on",
		"host=h password= sslmode=require":           "password runs on",
		"host=h password=hunter2 sslmod=require":     "did you mean sslmode?",
		"Host=h;Password=hunter2;SSL Mode=Require":   "Host runs on",
		"host=h:5432 password=hunter2":               "port=PORT",
		"host=@abstract":                             "abstract namespace",
		"URL=host=h password=hunter2 dbname=d":       "URL runs on",
		"DATABASE_URL=postgres://u:hunter2@h/d":      "begins with postgres://",
		"jdbc:postgresql://h/d?ssl&password=hunter2": "ssl has no value",
	}
	for query, want := range map[string]string{
		"sslmod=require": "sslmod is neither one of libpq's parameters nor a server setting; did you mean sslmode?",
		"sslMode=":       "mean sslmode?", "ssl-mode=REQUIRED": "mean sslmode?", "ssl_mode=1": "mean sslmode?", "slsmode=1": "mean sslmode?",
		"useSSL=true": "sslmode=verify-full", "tls=true": "sslmode=verify-full", "use_ssl=1": "sslmode=verify-full",
		"ssl.mode=on": "sslmode=verify-full", "my_mode=require": "sslmode=verify-full", "encrypt=true": "sslmode=verify-full",
		"ssl=1": "sslmode=verify-full", "ssl=false": "sslmode=disable", "requiressl=true": "sslmode=verify-full",
		"sslaccept=strict": "sslmode=verify-full", "channel_bindng=x": "mean channel_binding?", "requre_auth=md5": "mean require_auth?",
		"sslmode=hunter2": "sslmode must be one of", "sslcert=c&sslkey=-----BEGIN%20PRIVATE%20KEY-----hunter2": "sslkey holds a key",
		"a_b=c?sslmode=require": "a_b runs on", "a_b=c;sslmode=require": "a_b runs on", "options=-c%20sslmode%3Drequire": "out of options",
		"sslnegotiation=Direct": "sslnegotiation must be", "sslnegotiation=direct&sslmode=allow": "asks for TLS",
		"sslcrl=/c&sslmode=prefer": "need a server that is verified", "sslcrldir=/c&sslmode=disable": "need a server that is verified",
		"ssl_min_protocol_version=1.3": "TLSv1.3", "ssl_max_protocol_version=TLSv1.1": "is below", "sslcertmode=x": "sslcertmode",
		"gssencmode=require": "gssencmode=require is not supported", "gssencmode=yes": "disable, prefer", "requirepeer=u": "requirepeer is not",
		"oauth_issuer=i": "oauth_issuer is not", "oauth_client_id=i": "oauth_client_id is not", "oauth_scope=s": "oauth_scope is not",
		"oauth_client_secret=hunter2": "oauth_client_secret is not", "sslkeylogfile=f": "sslkeylogfile is not",
		"scram_client_key=hunter2": "scram_client_key is not", "scram_server_key=hunter2": "scram_server_key is not",
		"replication=database": "replication must be", "load_balance_hosts=yes": "disable, random", "keepalives_idle=30s": "keepalives_idle must be",
		"hostaddr=h": "numeric", "hostaddr=::1,::2": "one address for each host", "connect_timeout=5s": "connect_timeout",
		"currentSchema=s": "search_path=", "schema=public": "search_path=", "ApplicationName=a": "mean application_name?",
		"connection_limit=5": "leave it out", "pgbouncer=true": "leave it out", "prepareThreshold=0": "prepareThreshold is neither",
	} {
		refusals["postgres://u:hunter2@h/d?"+query] = want
	}
	for url, want := range refusals {
		for _, got := range []string{describe(url), fmt.Sprint(Check(url))} {
			if !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
				t.Errorf("%s:\n got %s\nwant %s", url, got, want)
			}
		}
	}
}

func TestCheckNeedsNoFiles(t *testing.T) {
	isolate(t)
	for _, query := range []string{"sslrootcert=/absent", "sslcert=/absent&sslkey=/absent", "sslmode=verify-full&sslcrl=/absent", "service=s&servicefile=/absent"} {
		url := "postgres://u@h/d?" + query
		if err := Check(url); err != nil || !strings.Contains(describe(url), "/absent") {
			t.Errorf("%s: %v, and %s", url, err, describe(url))
		}
		if Check(url+"&channel_binding=perhaps") == nil {
			t.Errorf("%s: a missing file hides a wrong value", url)
		}
	}
}

func TestCheckDoesNotBlameTheURLForThisMachinesVariables(t *testing.T) {
	isolate(t)
	t.Setenv("PGSERVICE", "absent")
	must(t, Check("postgres://u@h/d"))
	if Check("postgres://u@h/d?sslmod=require") == nil {
		t.Error("a wrong variable hides a wrong parameter")
	}
}

func TestTheEnvironmentAndTheServiceFileCanAskForSecurity(t *testing.T) {
	services := "[tls]\nhost=s\nuser=other\nrequiressl=1\nkeepalives_idle=3\n[gss]\ngssencmode=require\n[typo]\nsslmod=require\n"
	if err := os.WriteFile(filepath.Join(isolate(t), ".pg_service.conf"), []byte(services), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ variable, url, want string }{
		{"PGREQUIRESSL=1", "host=h user=u", "u:/ h:5432,tls []"},
		{"PGREQUIRESSL=1", "host=h user=u sslmode=disable", "u:/ h:5432,plain []"},
		{"PGSSLMODE=verify-full", "host=h user=u", "u:/ h:5432,verified []"},
		{"PGSSLMODE=verify-full", "host=h user=u sslmode=''", "u:/ h:5432,verified []"},
		{"PGHOSTADDR=::1", "user=u ssl=true", "u:/ ::1:5432,tls []"},
		{"PGHOSTADDR=::1", "host=h,i", "PGHOSTADDR must have one address for each host"},
		{"PGHOSTADDR=::1", "host=h,i hostaddr=''", "i:5432,plain []"},
		{"PGGSSENCMODE=require", "host=h", "PGGSSENCMODE=require is not supported"},
		{"PGGSSENCMODE=require", "host=h gssencmode=disable", "h:5432,plain []"},
		{"PGREQUIREPEER=postgres", "host=/run", "PGREQUIREPEER is not supported"},
		{"PGREQUIREPEER=postgres", "host=h", "h:5432,plain []"},
		{"PGSSLCRL=/absent", "host=h sslmode=verify-full", "/absent"},
		{"PGSSLCRLDIR=/absent", "host=h sslmode=verify-full", "/absent"},
		{"PGSSLCRL=/absent", "host=h", "h:5432,plain []"},
		{"PGSSLMINPROTOCOLVERSION=TLSv1.3", "host=h ssl_max_protocol_version=TLSv1.2", "is below PGSSLMINPROTOCOLVERSION"},
		{"PGSSLMAXPROTOCOLVERSION=TLSv1", "host=h", "PGSSLMAXPROTOCOLVERSION is below"},
		{"PGSSLMODE=disable", "service=tls", "other:/ s:5432,tls []"},
		{"PGSERVICE=tls", "postgres://u@h/d", "u:/d h:5432,tls []"},
		{"PGSERVICE=gss", "host=h", "gssencmode=require is not supported"},
		{"PGSERVICE=typo", "host=h", ".pg_service.conf, sslmod is neither"},
		{"PGSERVICE=none", "host=h", "has no service none"},
	} {
		t.Run(c.variable, func(t *testing.T) {
			name, value, _ := strings.Cut(c.variable, "=")
			t.Setenv(name, value)
			if got := describe(c.url); !strings.Contains(got, c.want) {
				t.Errorf("%s:\n got %s\nwant %s", c.url, got, c.want)
			}
		})
	}
}
