package deploy

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func composeCommand(t *testing.T) string {
	for _, command := range []string{"docker compose", "docker-compose"} {
		if _, err := (shell{}).try(append(strings.Fields(command), "version")...); err == nil {
			return command
		}
	}
	testenv.Require(t, errors.New("neither docker compose nor docker-compose is installed"))
	return ""
}

// awaitSlowly is for conditions that cost a process to ask.
func awaitSlowly(t *testing.T, what string, holds func() bool) {
	t.Helper()
	pcnodetest.Eventually(t, what, func() bool {
		if holds() {
			return true
		}
		time.Sleep(500 * time.Millisecond)
		return false
	})
}

func testCompose(t *testing.T, img image) {
	command, s := composeCommand(t), newSite(t, img)
	here, err := os.Getwd()
	noError(t, err)
	sh := shell{t.TempDir(), append([]string{
		"COMPOSE_FILE=" + here + "/compose.yaml:" + here + "/testdata/internal.yaml", "COMPOSE_PROJECT_NAME=" + s.project, "PCNODE_IMAGE=" + s.name,
	}, resourceURLs...)}
	compose := func(script string) string {
		t.Helper()
		return sh.run(t, "sh", "-ec", strings.ReplaceAll(script, "docker compose", command))
	}
	find := func(service string) string {
		return docker(t, "ps", "-q", "--filter", "label="+s.label(), "--filter", "label=com.docker.compose.service="+service)
	}
	await := func(health string, containers ...string) {
		t.Helper()
		for _, id := range containers {
			awaitSlowly(t, id+" is "+health, func() bool { return inspect(t, id, "{{.State.Health.Status}}") == health })
		}
	}

	if status := compose(documented(t, "admin init")); !strings.Contains(status, "https://n1:7401") {
		t.Fatalf("TLS is not on:\n%s", status)
	}
	if docker(t, "network", "inspect", "--format", "{{.Internal}}", s.network) != "true" {
		t.Fatal("the network is not internal")
	}
	compose(documented(t, "docker cp"))
	n1, n2, n3 := find("n1"), find("n2"), find("n3")
	await("healthy", n1, n2, n3)
	app := s.startTraffic(t, filepath.Join(sh.dir, "app"))
	app.commits(t, "with every node")

	docker(t, "network", "disconnect", s.network, n1)
	app.commits(t, "while n1 is cut off")
	await("unhealthy", n1)
	docker(t, "network", "connect", "--alias", "n1", s.network, n1)
	await("healthy", n1)

	docker(t, "kill", n2)
	app.commits(t, "with n1, which is back, and without n2")
	docker(t, "start", n2)
	await("healthy", n2)

	// Another container takes the old address, and so refuses whoever still dials it.
	old := addressOf(t, n3)
	docker(t, "rm", "-f", n3)
	docker(t, s.runArgs("-d", "-e", "PCNODE_DATA_DIR=", s.name, "dev", "--nodes", "1", "--dir", "/tmp/other")...)
	app.commits(t, "with n2, which is back, and without n3")
	compose("docker compose up -d --no-recreate n3")
	n3 = find("n3")
	if now := addressOf(t, n3); now == old || now == "" {
		t.Fatalf("the address of n3 was %s, and is %q", old, now)
	}
	await("healthy", n3)
	awaitSlowly(t, "the gossip of n1 has found n3", func() bool {
		log := logOf(t, n1)
		return strings.LastIndex(log, "peer=n3 alive=true") > strings.LastIndex(log, "peer=n3 alive=false")
	})

	docker(t, "kill", n2)
	app.commits(t, "when every majority needs n3 at its new address")
	docker(t, "exec", n1, "pcnode", "ready")
	app.audit(t)
}
