package deploy

import (
	"archive/tar"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A manifest is the specs of all three objects, laid over each other.
type manifest struct {
	ServiceName string `yaml:"serviceName"`
	Replicas    int
	Ordinals    struct{ Start int }
	Ports       []struct{ Port int }
	Template    struct{ Spec podSpec }
}

type podSpec struct {
	Security struct {
		User    int `yaml:"runAsUser"`
		Group   int `yaml:"runAsGroup"`
		FSGroup int `yaml:"fsGroup"`
	} `yaml:"securityContext"`
	Containers []struct {
		Args  []string
		Env   []struct{ Name, Value string }
		Ports []struct {
			Name string
			Port int `yaml:"containerPort"`
		}
		Startup   probe `yaml:"startupProbe"`
		Liveness  probe `yaml:"livenessProbe"`
		Readiness probe `yaml:"readinessProbe"`
		Mounts    []struct {
			Name     string
			Path     string `yaml:"mountPath"`
			ReadOnly bool   `yaml:"readOnly"`
		} `yaml:"volumeMounts"`
	}
	Volumes []struct {
		Secret struct {
			Mode int64 `yaml:"defaultMode"`
		}
	}
}

type probe struct {
	Get struct{ Scheme, Port, Path string } `yaml:"httpGet"`
}

// A kubelet runs the manifest's pods as containers.
type kubelet struct {
	site
	manifest
	secret string // the directory that the Secret is made from
	roots  *x509.CertPool
}

func testKubernetes(t *testing.T, img image) {
	sh := shell{t.TempDir(), append([]string{"PATH=" + img.bin + ":" + os.Getenv("PATH")}, resourceURLs...)}
	sh.run(t, "sh", "-ec", documented(t, "--same-ports"))
	k := kubelet{site: newSite(t, img), secret: filepath.Join(sh.dir, "secret")}
	if _, err := os.Stat(filepath.Join(k.secret, "ca.key")); err == nil {
		t.Error("the Secret holds the CA's key")
	}
	for objects := yaml.NewDecoder(strings.NewReader(readFile(t, "kubernetes.yaml"))); ; {
		err := objects.Decode(&struct{ Spec *manifest }{&k.manifest})
		if errors.Is(err, io.EOF) {
			break
		}
		noError(t, err)
	}
	client, err := config.Load(filepath.Join(sh.dir, "cluster", config.ClientFile))
	noError(t, err)
	for _, n := range client.Nodes {
		for _, address := range []string{n.Address, n.Gossip, n.HTTP} {
			if !slices.ContainsFunc(k.Ports, func(p struct{ Port int }) bool { return strings.HasSuffix(address, fmt.Sprint(":", p.Port)) }) {
				t.Errorf("the Service lacks the port of %s", address)
			}
		}
	}
	k.roots = client.Keys.Current().Certs.Roots
	docker(t, "network", "create", "--internal", "--label", k.label(), k.network)

	c := k.Template.Spec.Containers[0]
	pods := map[int]string{}
	for i := k.Ordinals.Start; i < k.Ordinals.Start+k.Replicas; i++ {
		pods[i] = k.startPod(t, i)
		k.await(t, i, pods[i], c.Startup, http.StatusOK)
		if len(pods) < k.Replicas { // a pod that waits for the others must not be restarted
			k.await(t, i, pods[i], c.Liveness, http.StatusOK)
			k.await(t, i, pods[i], c.Readiness, http.StatusServiceUnavailable)
		}
	}
	for i, pod := range pods {
		k.await(t, i, pod, c.Readiness, http.StatusOK)
	}
	docker(t, "exec", pods[1], "pcnode", "status", "--wait", "60s")
	app := k.startTraffic(t, filepath.Join(sh.dir, "cluster"))
	app.commits(t, "with every pod")

	docker(t, "rm", "-f", pods[3])
	pods[3] = k.startPod(t, 3, "-e", "PCNODE_JOIN=true")
	docker(t, "exec", pods[1], "pcnode", "member", "replace", "n3")
	k.await(t, 3, pods[3], c.Readiness, http.StatusOK)
	docker(t, "stop", "-t", "30", pods[2])
	if code := inspect(t, pods[2], "{{.State.ExitCode}}"); code != "0" {
		t.Errorf("after SIGTERM the exit code is %s", code)
	}
	app.commits(t, "when every majority needs the new store")
	app.audit(t)
	if log := logOf(t, pods[1]); strings.Contains(log, "can read a credential") {
		t.Errorf("the Secret's mode is too open:\n%s", log)
	}
}

func (k kubelet) host(ordinal int) string {
	return fmt.Sprintf("pcnode-%d.%s.default.svc", ordinal, k.ServiceName)
}

// startPod gives the pod new volumes, and returns its container.
func (k kubelet) startPod(t *testing.T, ordinal int, flags ...string) string {
	pod := k.Template.Spec
	c := pod.Containers[0]
	flags = append(flags, "-d", "--network-alias", k.host(ordinal), "--read-only", "--cap-drop", "ALL",
		"--user", fmt.Sprintf("%d:%d", pod.Security.User, pod.Security.Group), "--group-add", fmt.Sprint(pod.Security.FSGroup))
	for _, v := range c.Env {
		flags = append(flags, "-e", v.Name+"="+strings.ReplaceAll(v.Value, "$(POD_INDEX)", fmt.Sprint(ordinal)))
	}
	// Only a container that never starts can be given the volumes' files.
	filler := []string{"create", "--pull", "never", "--label", k.label(), "--network", "none"}
	for _, m := range c.Mounts {
		volume := docker(t, "volume", "create", "--label", k.label(), uniqueName())
		filler = append(filler, "-v", volume+":/"+m.Name)
		flags = append(flags, "--mount", fmt.Sprintf("src=%s,dst=%s,readonly=%t,volume-nocopy", volume, m.Path, m.ReadOnly))
	}
	fill := exec.CommandContext(t.Context(), "docker", "cp", "-", docker(t, append(filler, k.name)...)+":/")
	fill.Stdin = k.volumes(t)
	if output, err := fill.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return docker(t, k.runArgs(slices.Concat(flags, []string{k.name}, c.Args)...)...)
}

// volumes returns a Secret and a new disk as Kubernetes lays them out: they belong to
// root and fsGroup, and each of the Secret's files is behind two links.
func (k kubelet) volumes(t *testing.T) io.Reader {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	add := func(h tar.Header, text string) {
		h.Gid, h.Size = k.Template.Spec.Security.FSGroup, int64(len(text))
		noError(t, w.WriteHeader(&h))
		_, err := io.WriteString(w, text)
		noError(t, err)
	}
	for _, dir := range []string{"data/", "data/lost+found/", "config/", "config/..1/"} {
		add(tar.Header{Typeflag: tar.TypeDir, Name: dir, Mode: 0o2775}, "")
	}
	add(tar.Header{Typeflag: tar.TypeSymlink, Name: "config/..data", Linkname: "..1"}, "")
	files, err := os.ReadDir(k.secret)
	noError(t, err)
	for _, f := range files {
		add(tar.Header{Name: "config/..1/" + f.Name(), Mode: k.Template.Spec.Volumes[0].Secret.Mode}, readFile(t, filepath.Join(k.secret, f.Name())))
		add(tar.Header{Typeflag: tar.TypeSymlink, Name: "config/" + f.Name(), Linkname: "..data/" + f.Name()}, "")
	}
	noError(t, w.Close())
	return &archive
}

// await sends a probe to the container's address until it gets the status.
func (k kubelet) await(t *testing.T, ordinal int, container string, p probe, status int) {
	t.Helper()
	url, ip := "", addressOf(t, container)
	for _, port := range k.Template.Spec.Containers[0].Ports {
		if port.Name == p.Get.Port {
			url = strings.ToLower(p.Get.Scheme) + "://" + net.JoinHostPort(ip, fmt.Sprint(port.Port)) + p.Get.Path
		}
	}
	if url == "" || ip == "" {
		t.Fatalf("pod %d has stopped, or has no port %q", ordinal, p.Get.Port)
	}
	client := http.Client{Timeout: pcnodetest.Timeout, Transport: &http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: k.roots, ServerName: k.host(ordinal)},
	}}
	awaitSlowly(t, fmt.Sprint(url, " answers ", status), func() bool {
		response, err := client.Get(url)
		return err == nil && response.Body.Close() == nil && response.StatusCode == status
	})
}
