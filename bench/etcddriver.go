package bench

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/bench/internal/etcdcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

const (
	etcdDriverName = "pcnode-bench-etcd"
	etcdModule     = "github.com/paxoscommit/paxoscommit/bench/etcd"
)

// findEtcdDriver returns the path of the driver that has etcd's client.
func (r *run) findEtcdDriver(ctx context.Context) (string, error) {
	if _, err := etcdcluster.Find(); err != nil {
		return "", err
	}
	beside := filepath.Dir(r.Binary)
	for _, candidate := range []string{filepath.Join(beside, etcdDriverName), etcdDriverName} {
		if path, err := exec.LookPath(candidate); err == nil {
			fmt.Fprintln(r.progress, "Using", path)
			return path, nil
		}
	}
	here, _ := os.Getwd() // without one, only the other place is searched
	for _, start := range []string{beside, here} {
		if module, found := etcdModuleAbove(start); found {
			return r.buildEtcdDriver(ctx, module)
		}
	}
	return "", fmt.Errorf("%s is neither beside pcnode nor on the PATH; in a checkout, `go -C bench/etcd install ./...` builds it", etcdDriverName)
}

// etcdModuleAbove finds the nested module of the checkout that dir is in.
func etcdModuleAbove(dir string) (module string, found bool) {
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		module = filepath.Join(dir, "bench", "etcd")
		if text, _ := os.ReadFile(filepath.Join(module, "go.mod")); bytes.HasPrefix(text, []byte("module "+etcdModule+"\n")) {
			return module, true
		}
	}
	return "", false
}

func (r *run) buildEtcdDriver(ctx context.Context, module string) (string, error) {
	fmt.Fprintf(r.progress, "Building %s in %s, which is slow only the first time\n", etcdDriverName, module)
	path := filepath.Join(r.dir, etcdDriverName)
	var output bytes.Buffer
	build, err := proc.Start(proc.Spec{
		Binary: "go", Args: []string{"-C", module, "build", "-buildvcs=false", "-o", path, "./cmd/" + etcdDriverName},
		Env: []string{"GOTMPDIR=" + r.dir, "GOWORK=off"}, Output: &output,
	})
	if err == nil {
		defer context.AfterFunc(ctx, build.Kill)()
		err = build.Wait()
	}
	if err != nil {
		return "", fmt.Errorf("%s could not be built: %w\n%.2000s", etcdDriverName, err, bytes.TrimSpace(output.Bytes()))
	}
	return path, nil
}
