package pgurl

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ask returns the answer to a query on a new connection, or the error.
func ask(t *testing.T, url, query string) (answer string) {
	config, _, err := Parse(url)
	if err != nil {
		return err.Error()
	}
	conn, err := pgx.ConnectConfig(t.Context(), config.ConnConfig)
	if err != nil {
		return err.Error()
	}
	defer conn.Close(t.Context())
	must(t, conn.QueryRow(t.Context(), query).Scan(&answer))
	return answer
}

// serveTLS restarts the server with a certificate. The role "certified" must then show one of its own.
func serveTLS(t *testing.T, server *dbserver.Postgres, ca *testenv.CA, own testenv.Certificate) {
	for setting, path := range map[string]string{"ssl_ca_file": ca.CertFile, "ssl_cert_file": own.CertFile, "ssl_key_file": own.KeyFile} {
		text, err := os.ReadFile(path)
		must(t, err)
		must(t, server.WriteFile(filepath.Join("data", setting), string(text)))
		must(t, server.Exec(t.Context(), fmt.Sprintf("ALTER SYSTEM SET %s = '%[1]s'", setting)))
	}
	must(t, server.Exec(t.Context(), "ALTER SYSTEM SET ssl = on"))
	must(t, server.Exec(t.Context(), "CREATE ROLE certified LOGIN"))
	must(t, server.WriteFile("data/pg_hba.conf", "hostssl all certified all cert\nhost all all all md5\n"))
	must(t, server.Restart(t.Context()))
}

func TestOnAServer(t *testing.T) {
	server := testenv.StartPostgresWith(t, dbserver.PostgresOptions{CheapLogins: true, SmallWAL: true, Settings: map[string]string{"fsync": "off"}})
	isolate(t)
	app := testenv.CreateRole(t, server, "app")
	address, _, _ := strings.Cut(server.Addr(), ":")
	// The name is never looked up.
	base := fmt.Sprintf("host=db.invalid hostaddr=%s port=%d user=app dbname=app password=%s ", address, server.Port(), app.Password)

	t.Run("the parameters of libpq", func(t *testing.T) {
		url := base + `keepalives=1 keepalives_idle=30 keepalives_interval=5 keepalives_count=3 tcp_user_timeout=9000 connect_timeout=30
			gssencmode=prefer gsslib=gssapi gssdelegation=0 krbsrvname=postgres sslcompression=0 sslsni=1 sslcertmode=allow requiressl=0
			sslnegotiation=postgres ssl_min_protocol_version=TLSv1.2 ssl_max_protocol_version=TLSv1.3 channel_binding=prefer require_auth=md5
			load_balance_hosts=random target_session_attrs=primary replication=false client_encoding=auto passfile=/absent authtype=a tty=t
			min_protocol_version=3.0 max_protocol_version=latest fallback_application_name=f options='-c work_mem=5MB' DateStyle=German`
		query := "SELECT string_agg(current_setting(s), ' ') FROM unnest('{application_name,work_mem,DateStyle,tcp_user_timeout}'::text[]) s"
		if got := ask(t, url, query); !strings.HasPrefix(got, "f 5MB German, DMY") {
			t.Error(got)
		}
	})
	t.Run("PGHOSTADDR", func(t *testing.T) {
		t.Setenv("PGHOSTADDR", address)
		url := fmt.Sprintf("host=db.invalid port=%d user=app password=%s", server.Port(), app.Password)
		if got := ask(t, url, "SELECT user::text"); got != "app" {
			t.Error(got)
		}
	})
	t.Run("every setting of a session", func(t *testing.T) {
		names := strings.Fields(ask(t, base, "SELECT string_agg(name, ' ') FROM pg_settings WHERE context ~ 'user|backend'"))
		if len(names) < 100 {
			t.Fatal(names)
		}
		for _, name := range append(names, "role", "session_authorization", "transaction_timeout", "scram_iterations") {
			config, _, err := Parse(base + name + "=1")
			if err != nil || config.ConnConfig.RuntimeParams[name] != "1" {
				t.Errorf("%s does not go to the server: %v", name, err)
			}
		}
	})
	t.Run("TLS", func(t *testing.T) { testTLS(t, server, base) })
}

func testTLS(t *testing.T, server *dbserver.Postgres, base string) {
	ca, other, later := testenv.NewCA(t), testenv.NewCA(t), time.Now().Add(time.Hour)
	own, user := ca.Issue("server", "db.invalid"), ca.Issue("certified")
	root, lists := "sslrootcert="+ca.CertFile+" ", t.TempDir()
	must(t, os.Symlink(ca.Revoke(later, own), filepath.Join(lists, "0a1b2c3d.r0")))
	expect := func(cases map[string]string) {
		for keywords, want := range cases {
			got := ask(t, base+keywords, "SELECT user || ' by ' || coalesce(version, 'plaintext') FROM pg_stat_ssl WHERE pid = pg_backend_pid()")
			if !strings.Contains(got, want) {
				t.Errorf("%s:\n got %s\nwant %s", keywords, got, want)
			}
		}
	}
	expect(map[string]string{"": "app by plaintext", "ssl=true": "refused TLS", "requiressl=1": "refused TLS", root: "refused TLS"})
	serveTLS(t, server, ca, own)
	root += "sslmode=require "
	expect(map[string]string{
		"":                                 "app by TLSv1.3",
		"sslmode=disable":                  "app by plaintext",
		"ssl_max_protocol_version=TLSv1.2": "app by TLSv1.2",
		"sslrootcert=" + ca.CertFile:       "app by TLS",
		"sslrootcert=" + other.CertFile:    "unknown authority",
		"sslmode=prefer sslrootcert=" + other.CertFile:           "app by TLS",
		"sslmode=require sslrootcert=" + other.CertFile:          "unknown authority",
		root + "sslmode=verify-full":                             "app by TLS",
		root + "sslmode=verify-full host=other.invalid":          "not other.invalid",
		root + "sslmode=verify-ca host=other.invalid":            "app by TLS",
		root + "sslcrl=" + ca.Revoke(later, user):                "app by TLS",
		root + "sslcrl=" + ca.Revoke(later, own):                 "has been revoked",
		root + "sslmode=verify-full sslcrldir=" + lists:          "has been revoked",
		root + "sslcrl=" + other.Revoke(later):                   "no revocation list from",
		root + "sslcrl=" + ca.Revoke(time.Now().Add(-time.Hour)): "has expired",
		root + "user=certified":                                  "requires a valid client certificate",
		root + "user=certified ssl_min_protocol_version=TLSv1.3 sslcert=" + user.CertFile + " sslkey=" + user.KeyFile: "certified by TLSv1.3",
	})
}
