package deploy

import (
	"crypto/rand"
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// An image is the Dockerfile's prebuilt target.
type image struct {
	name string
	bin  string // the directory of the static pcnode and traffic
}

func TestContainers(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("the containers run this machine's binaries")
	}
	if output, err := (shell{}).try("docker", "info", "--format", "{{.ID}}"); err != nil {
		testenv.Require(t, fmt.Errorf("docker is not usable: %w: %s", err, strings.Join(strings.Fields(output), " ")))
	}
	img := buildImage(t)
	t.Run("Demo", func(t *testing.T) {
		t.Parallel()
		runDemo(t, "docker", "run", "--rm", "--network", "none", img.name)
	})
	t.Run("Compose", func(t *testing.T) { t.Parallel(); testCompose(t, img) })
	t.Run("Kubernetes", func(t *testing.T) { t.Parallel(); testKubernetes(t, img) })
}

func uniqueName() string { return "pcnodetest" + strings.ToLower(rand.Text()[:10]) }

func docker(t *testing.T, args ...string) string {
	t.Helper()
	return shell{}.run(t, append([]string{"docker"}, args...)...)
}

func inspect(t *testing.T, container, template string) string {
	t.Helper()
	return docker(t, "inspect", "--format", template, container)
}

func addressOf(t *testing.T, container string) string {
	t.Helper()
	return inspect(t, container, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}")
}

func logOf(t *testing.T, container string) string {
	t.Helper()
	return shell{}.run(t, "sh", "-c", `docker logs "$0" 2>&1`, container)
}

func buildImage(t *testing.T) image {
	top := t.TempDir()
	img := image{uniqueName(), filepath.Join(top, "bin")}
	shell{env: []string{"CGO_ENABLED=0"}}.run(t,
		"go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w", "-o", img.bin+"/", "../cmd/pcnode", "./internal/traffic")
	shell{}.run(t, "chmod", "-R", "a+rX", img.bin)
	for _, name := range []string{".dockerignore", "deploy/.keep", "deploy/Dockerfile"} {
		writeFile(t, filepath.Join(top, name), readFile(t, filepath.Join("..", name)))
	}
	// With GO_IMAGE=scratch the other stage would fail, and could pull nothing.
	docker(t, "build", "--no-cache", "--force-rm", "--build-arg", "GO_IMAGE=scratch",
		"-f", filepath.Join(top, "deploy/Dockerfile"), "-t", img.name, "--target", "prebuilt", top)
	t.Cleanup(func() { docker(t, "rmi", img.name) })
	if user := inspect(t, img.name, "{{.Config.User}}"); user != "65532:65532" {
		t.Errorf("the image's user is %q", user)
	}
	return img
}

// A site is one test's containers, volumes and internal network.
type site struct {
	image
	project, network string
}

const projectLabel = "com.docker.compose.project"

// newSite removes, when the test ends, whatever has the site's label.
func newSite(t *testing.T, img image) site {
	s := site{image: img, project: uniqueName()}
	s.network = s.project + "_default"
	t.Cleanup(func() {
		own := func(list ...string) []string {
			return strings.Fields(docker(t, append(list, "-q", "--filter", "label="+s.label())...))
		}
		remove := func(ids []string, rm ...string) {
			if len(ids) == 0 {
				return
			}
			if output, err := (shell{}).try(slices.Concat([]string{"docker"}, rm, ids)...); err != nil {
				t.Errorf("%v: %s", err, output)
			}
		}
		containers := own("ps", "-a")
		for _, id := range containers {
			if t.Failed() {
				log, _ := exec.Command("docker", "logs", "--tail", "40", id).CombinedOutput() // or why there is none
				t.Logf("the end of the log of %s:\n%s", inspect(t, id, "{{.Name}}"), log)
			}
		}
		remove(containers, "rm", "-f", "-v")
		remove(own("volume", "ls"), "volume", "rm")
		remove(own("network", "ls"), "network", "rm")
	})
	return s
}

func (s site) label() string { return projectLabel + "=" + s.project }

// runArgs are the arguments of docker that start a container on the site. The name of
// a container that is down is not looked up outside.
func (s site) runArgs(args ...string) []string {
	return append([]string{"run", "--pull", "never", "--label", s.label(), "--network", s.network, "--dns", "127.0.0.1", "--dns-search", "."}, args...)
}

// resourceURLs are what the manual's commands take. The traffic serves them.
var resourceURLs = []string{
	"ORDERS_URL=http://:orders-secret-of-the-test@app:8001/paxos-commit",
	"BILLING_URL=http://:billing-secret-of-the-test@app:8002/paxos-commit",
}
