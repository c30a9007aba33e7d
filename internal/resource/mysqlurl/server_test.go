package mysqlurl_test

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// ask returns the answer to a query on a new connection, or the error.
func ask(t *testing.T, url, query string) (answer string) {
	db, err := mysqlurl.Open(url)
	if err == nil {
		defer db.Close()
		err = db.QueryRowContext(t.Context(), query).Scan(&answer)
	}
	if err != nil {
		return err.Error()
	}
	return answer
}

func run(t *testing.T, db *sql.DB, statements ...string) (rows int64) {
	t.Helper()
	for _, statement := range statements {
		result, err := db.ExecContext(t.Context(), statement)
		if err != nil {
			t.Fatal(err)
		}
		rows, _ = result.RowsAffected()
	}
	return rows
}

func TestOnAServerWhoseCertificateNamesNoHost(t *testing.T) {
	ca, other := testenv.NewCA(t), testenv.NewCA(t)
	own, user := ca.Issue("server"), ca.Issue("certified")
	server := testenv.StartMariaDB(t, "--ssl-ca="+ca.CertFile, "--ssl-cert="+own.CertFile, "--ssl-key="+own.KeyFile)
	run(t, testenv.OpenMariaDB(t, server.URL()), "CREATE TABLE t AS SELECT 1 AS n",
		"CREATE USER app IDENTIFIED BY 'p@/%?'", "CREATE USER certified REQUIRE X509", "GRANT ALL ON app.* TO app, certified")
	app, certified := fmt.Sprintf("app:p@/%%?@tcp(%s)/app?", server.Addr()), "mysql://certified@"+server.Addr()+"/app?"
	trust := "tls=verify-ca&tls-ca=" + ca.CertFile

	const session = `SELECT CONCAT(CURRENT_USER(), ' by ', IF(variable_value = '', 'plaintext', 'TLS'), ' in ', @@collation_connection)
		FROM information_schema.session_status WHERE variable_name = 'Ssl_version'`
	for url, want := range map[string]string{
		app:                     "app@% by TLS",
		app + "tls=false":       "app@% by plaintext",
		app + "tls=skip-verify": "app@% by TLS",
		app + trust:             "app@% by TLS",
		app + "tls=verify-ca&tls-ca=" + other.CertFile: "unknown authority",
		app + "tls-ca=" + ca.CertFile:                  "tls=verify-ca with tls-ca=PATH verifies its CA alone",
		app + "tls=false&tls-ca=" + ca.CertFile:        "x509",
		app + "tls=false&tls=true":                     "x509",
		certified + trust:                              "Access denied",
		certified + trust + "&tls-cert=" + user.CertFile + "&tls-key=" + user.KeyFile: "certified@% by TLS",
		app + "allowAllFiles=false&allowCleartextPasswords=true&allowFallbackToPlaintext=false&allowNativePasswords=true&allowOldPasswords=false" +
			"&charset=utf8mb4,utf8&checkConnLiveness=true&collation=utf8mb4_bin&clientFoundRows=true&columnsWithAlias=true&compress=true" +
			"&interpolateParams=true&loc=Local&timeTruncate=1s&tinyInt1IsBool=true&maxAllowedPacket=0&multiStatements=true&parseTime=true" +
			"&readTimeout=1m&rejectReadOnly=true&timeout=1m&tls=skip-verify&writeTimeout=1m&connectionAttributes=a:b&autocommit=true": "app@% by TLS in utf8mb4_bin",
	} {
		if got := ask(t, url, session); !strings.Contains(got, want) {
			t.Errorf("%s:\n got %s\nwant %s", url, got, want)
		}
	}

	if got := ask(t, app+"multiStatements=true", "SELECT 1; SELECT 2"); !strings.Contains(got, "syntax") {
		t.Errorf("two statements went as one: %s", got)
	}
	scripts, err := mysqlurl.OpenCountingMatches(app)
	if err != nil {
		t.Fatal(err)
	}
	defer scripts.Close()
	if rows := run(t, scripts, "UPDATE t SET n = 1"); rows != 1 {
		t.Errorf("an UPDATE that matched one row counted %d", rows)
	}
}
