package mysqlurl

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	for url, want := range map[string]string{
		"mysql://u@h/d": "u  tcp h:3306 d preferred",
		"mariadb://u%40x:p%2F:%23@[::1]:7/d%20e?tls=true": "u@x p/:# tcp [::1]:7 d e true",
		"mysql://u:p@/d?socket=/run/s&tls=false":          "u p unix /run/s d false",
		"mysql+pymysql://u:p@h/d?charset=utf8mb4":         "u p tcp h:3306 d preferred",
		"jdbc:mariadb://h:7/d?user=u&password=a+b%26":     "u a b& tcp h:7 d preferred",
		"u:p@tcp(h)/d":                            "u p tcp h:3306 d preferred",
		"u:%p@:/?# (@tcp6([::1]:7)/d%2Fe?tls=1":   "u %p@:/?# ( tcp6 [::1]:7 d/e true",
		"u@tcp([::1])/d?tls=SKIP-VERIFY":          "u  tcp [::1]:3306 d skip-verify",
		"u:p@unix(/run/a:b/s)/d?loc=Europe/Paris": "u p unix /run/a:b/s d preferred",
		"u:p@(h:7)/d":                             "u p tcp h:7 d preferred",
		"u:p@/d":                                  "u p tcp 127.0.0.1:3306 d preferred",
		"mysql://u@h/d?tls=false&tls=true":        "u  tcp h:3306 d true",
		"mysql://u@h/d?tls=skip-verify&tls=false": "u  tcp h:3306 d skip-verify",
	} {
		c, err := parse(url)
		if err != nil {
			t.Fatalf("%s: %v", url, err)
		}
		if got := strings.Join([]string{c.User, c.Passwd, c.Net, c.Addr, c.DBName, c.TLSConfig}, " "); got != want {
			t.Errorf("%s: got %q, want %q", url, got, want)
		}
		if address, user := Account(url); address != c.Addr || user != c.User {
			t.Errorf("%s: the account is %s at %s", url, user, address)
		}
	}
}

func TestOnlyParametersOfTheConnectionReachTheDriver(t *testing.T) {
	c, err := parse("u@tcp(h)/d?timeout=1s&readTimeout=2s&writeTimeout=3s&maxAllowedPacket=4&allowNativePasswords=false&connectionAttributes=a:b,c:d" +
		"&multiStatements=true&parseTime=true&interpolateParams=true&rejectReadOnly=true&clientFoundRows=true&columnsWithAlias=true")
	if err != nil {
		t.Fatal(err)
	}
	if c.Timeout != time.Second || c.ReadTimeout != 2*time.Second || c.WriteTimeout != 3*time.Second || c.MaxAllowedPacket != 4 ||
		c.AllowNativePasswords || c.ConnectionAttributes != "a:b,c:d" ||
		c.MultiStatements || c.ParseTime || c.InterpolateParams || c.RejectReadOnly || c.ClientFoundRows || c.ColumnsWithAlias {
		t.Errorf("%+v", c)
	}
}

func TestBadURLsAreRefusedWithoutTheirPasswords(t *testing.T) {
	refusals := map[string]string{
		"mysql://u:hunter2@tcp(h:3306)/d":    "leave out the scheme",
		"mysql://u:hunter2@(h:3306)/d":       "leave out the scheme",
		"u:hunter2@tcp(h/d":                  "tcp(HOST:PORT)",
		"u:hunter2@tcp(h)/":                  "a user and a database",
		"u:hunter2@tcp(h:port)/d":            "port must be a number",
		"u:hunter2@tcp(h)/d&tls=true":        "must follow a ?",
		"mysql://u:hunter2@h/d;tls=true":     "must follow a ?",
		"mysql://u:x@hunter2@h/d":            "write @ as %40",
		"mysql://u:1/hunter2@h/d":            "write @ as %40",
		"mysql://u:hunter2%@h/d":             "password has a bare %",
		"mysql://u:hunter2@h":                "a user and a database",
		"mysql://u:hunter2@h:1,i:2/d":        "one host",
		"mysql://u@h/d?password=a&hunter2=b": "the parameter after the password",
	}
	for query, want := range map[string]string{
		"tls=hunter2": "tls is true", "tls=": "tls is true", "tls=verify-ca": "needs tls-ca", "tls-ca=": "tls-ca must be",
		"tls-ca=a&tls-ca=b": "tls-ca is given twice", "tls-cert=c&tls=true": "go together", "tls-cert=c&tls-key=k": "needs TLS",
		"parseTime=true?tls=true": "parseTime runs on", "TLS=true": "mean tls?", "tls_ca=a": "mean tls-ca?", "parsetime=true": "mean parseTime?",
		"ssl-mode=REQUIRED": "ssl-mode is not taken; write tls=skip-verify", "sslMode=VERIFY_CA": "write tls=verify-ca&tls-ca=PATH",
		"sslmode=verify-full": "write tls=true", "ssl-ca=a": "write tls-ca=", "useSSL=true": "write tls=true", "ssl=true": "write tls=true",
		"ssl-crl=a": "not supported", "serverPubKey=k": "tls=true", "connectTimeout=5000": "timeout=5s", "unix_socket=/s": "socket=PATH",
		"allowAllFiles=true": "allowAllFiles must be false", "allowOldPasswords=1": "allowOldPasswords must be false",
		"tls=true&allowFallbackToPlaintext=true": "tls=preferred", "allowCleartextPasswords=true": "unencrypted",
		"charset=latin1": "utf8mb4", "collation=latin1_bin": "utf8mb4", "autocommit=0": "autocommit must be 1", "timeout=5": "with a unit",
		"tls=true&tls-cert=c&tls-key=-----BEGIN+PRIVATE+KEY-----hunter2": "tls-key holds a key",
		"compress=hunter2": "true or false", "strict=true": "strict is not taken", "sql_mode=ANSI": "SET it in the script",
	} {
		refusals["mysql://u:hunter2@h/d?"+query] = want
		refusals["u:hunter2@tcp(h)/d?"+query] = want
	}
	for url, want := range refusals {
		_, err := Open(url)
		for _, text := range []string{fmt.Sprint(err), fmt.Sprint(Check(url))} {
			if !strings.Contains(text, want) || strings.Contains(text, "hunter2") {
				t.Errorf("%s:\n got %s\nwant %s", url, text, want)
			}
		}
	}
}

func TestCheckNeedsNoFiles(t *testing.T) {
	for _, url := range []string{"u@tcp(h)/d?tls-ca=/absent", "u@tcp(h)/d?tls=true&tls-cert=/absent&tls-key=/absent"} {
		if _, err := Open(url); Check(url) != nil || !strings.Contains(fmt.Sprint(err), "/absent") {
			t.Errorf("%s: %v, and %v", url, Check(url), err)
		}
	}
}
