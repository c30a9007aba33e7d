package clients

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/test/manualtest"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const javaPackage = "io.github.paxoscommit"

var (
	// The jars are those of Debian's packages. Spring logs through jcl-over-slf4j, because the
	// manifest of commons-logging names jars that are absent, and javac warns of those.
	jdbcJars   = debianJars("postgresql", "mariadb-java-client", "HikariCP", "slf4j-api", "slf4j-nop")
	springJars = debianJars("spring3-core", "spring3-beans", "spring3-transaction", "spring3-jdbc", "spring3-aop",
		"spring3-context", "spring3-expression", "jcl-over-slf4j")
	jpaJars = debianJars("spring3-orm", "geronimo-jpa_2.0_spec", "geronimo-jta-1.2-spec", "hibernate-core", "hibernate-entitymanager",
		"hibernate-commons-annotations", "javassist", "dom4j", "antlr", "commons-collections3")

	quickJVM = []string{"-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xshare:auto", "-XX:-UsePerfData"}
)

func debianJars(names ...string) (paths []string) {
	for _, name := range names {
		paths = append(paths, "/usr/share/java/"+name+".jar")
	}
	return paths
}

func javaSource(kind, file string) string {
	return filepath.Join(manualtest.Root, "clients/java/src", kind, "java", strings.ReplaceAll(javaPackage, ".", "/"), file)
}

// javaClasses is a directory with the compiled library and its tests.
type javaClasses string

// compileJava is also the lint: any warning fails it.
func compileJava(t testing.TB) javaClasses {
	t.Helper()
	jars := slices.Concat(jdbcJars, springJars, jpaJars)
	_, missing := exec.LookPath("javac")
	for _, jar := range jars {
		_, err := os.Stat(jar)
		missing = errors.Join(missing, err)
	}
	testenv.Require(t, missing)
	sources, err := filepath.Glob(javaSource("*", "*.java"))
	must(t, err)
	dir := t.TempDir()
	args := []string{"-Xlint:all", "-Werror", "-encoding", "UTF-8", "-proc:none", "--release", "17", "-d", dir, "-cp", strings.Join(jars, ":")}
	for _, flag := range quickJVM {
		args = append(args, "-J"+flag)
	}
	if output, err := exec.CommandContext(t.Context(), "javac", append(args, sources...)...).CombinedOutput(); err != nil {
		t.Fatalf("javac: %v\n%s", err, output)
	}
	return javaClasses(dir)
}

func (c javaClasses) command(class string, jars ...[]string) []string {
	classPath := strings.Join(append(slices.Concat(jars...), string(c)), ":")
	return slices.Concat([]string{"java"}, quickJVM, []string{"-cp", classPath, javaPackage + "." + class})
}

// The plain adapter runs without Spring's jars, which shows that it needs none.
func (c javaClasses) adapters() []adapter {
	return []adapter{
		{name: "jdbc", command: c.command("Driver", jdbcJars)},
		{name: "spring", command: c.command("SpringDriver", jdbcJars, springJars)},
	}
}

func javaAdapters(t testing.TB) []adapter { return compileJava(t).adapters() }

func TestJava(t *testing.T) {
	t.Parallel()
	classes := compileJava(t)
	jdbc := classes.adapters()[0]
	t.Run("scenarios", func(t *testing.T) { runScenarios(t, classes.adapters()...) })
	resources := []string{filepath.Join(manualtest.Root, "clients/java/src/test/resources")}
	suite := classes.command("Suite", jdbcJars, springJars, jpaJars, resources)
	var running sync.WaitGroup
	for name, test := range map[string]func(*testing.T){
		"suite":         func(t *testing.T) { runSuite(t, nil, suite...) },
		"tls":           func(t *testing.T) { javaChecksAndFollowsCertificates(t, jdbc) },
		"database down": func(t *testing.T) { javaLeavesOutWhatTheNodesCannotUse(t, jdbc) },
	} {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()
}

func TestLongJava(t *testing.T) {
	testenv.RequireLong(t)
	runLongScenarios(t, javaAdapters(t)...)
}

func BenchmarkJavaLocksFreed(b *testing.B) { benchmarkLocksFreed(b, javaAdapters(b)[0]) }

func javaChecksAndFollowsCertificates(t *testing.T, a adapter) {
	r := newRig(t, newDatabases(t, "a", "m"), true)
	pool := &drivers{owner: t, rig: r, adapter: a}
	pair, caFile := certificateOfAnotherHost(t)
	var requests atomic.Int64
	stranger := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { requests.Add(1) }))
	stranger.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	stranger.Config.ErrorLog = log.New(io.Discard, "", 0)
	stranger.StartTLS()
	defer stranger.Close()
	misled := pool.trialWith(t, startDriver(t, t, r, a, func(f *config.File, _ map[string]string) {
		f.CAFile, f.Nodes = caFile, f.Nodes[:1]
		f.Nodes[0].HTTP = stranger.Listener.Addr().String()
	}), nil)
	misled.begin()
	if got := misled.ask("exec", "a", "SELECT 1"); !strings.Contains(got.field(1), "subject alternative name") || requests.Load() > 0 {
		t.Fatalf("a certificate for another host gave %q, and %d requests", got, requests.Load())
	}
	misled.driver.Kill()

	trial := pool.newTrial(t, []string{"a", "m"})
	trial.start()
	rotate := exec.CommandContext(pcnodetest.Context(t), pcnodetest.Binary(t), "rotate", "ca", "--grace", "1ms", "--config", r.AdminConfig())
	rotate.Env = append(rotate.Environ(), pcnodetest.RaceEnv)
	if output, err := rotate.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	trial.finish("end", "committed")
	trial.wantFit()
}

// certificateOfAnotherHost returns a certificate that is its own CA, and the file that holds it.
// Those of a cluster's CA will not do, since they are all valid on loopback.
func certificateOfAnotherHost(t *testing.T) (tls.Certificate, string) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "another-host"}, DNSNames: []string{"another-host"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	path := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, path
}

// The nodes have never reached b, and have no resource named gone. They refuse every begin that names either.
func javaLeavesOutWhatTheNodesCannotUse(t *testing.T, a adapter) {
	up := newDatabases(t, "a", "m")
	all := maps.Clone(up)
	all["b"] = &database{url: up["a"].url, nodeURL: strings.Replace(up["a"].nodeURL, "_node:", "_absent:", 1)}
	pool := &drivers{owner: t, rig: newRig(t, all, false), adapter: a}
	driver := startDriver(t, t, pool.rig, a, func(_ *config.File, urls map[string]string) { urls["gone"] = urls["a"] })
	trial := pool.trialWith(t, driver, []string{"a", "m"})
	trial.start()
	trial.finish("end", "committed")
	for name, cause := range map[string]string{"b": "cannot use resource b", "gone": `no resource named "gone"`} {
		trial.start()
		if got := trial.ask("exec", name, "SELECT 1"); !strings.Contains(got.field(1), cause) {
			t.Fatalf("a statement in %s gave %q", name, got)
		}
		trial.finish("end", "aborted", "")
	}
}

func TestJavaInTheManualIsRun(t *testing.T) {
	unindent := func(text string) string { return regexp.MustCompile(`(?m)^ +`).ReplaceAllString(text, "") }
	source, err := os.ReadFile(javaSource("test", "ManualTest.java"))
	must(t, err)
	found := 0
	for _, path := range manualtest.Paths(t) {
		for _, block := range manualtest.Read(t, path).Blocks("java") {
			found++
			if !strings.Contains(unindent(string(source)), unindent(block)) {
				t.Errorf("ManualTest.java does not run this block of %s:\n%s", path, block)
			}
		}
	}
	if found == 0 {
		t.Error("the manual shows no Java")
	}
}
