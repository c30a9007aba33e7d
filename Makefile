# `make test RACE=1` adds the race detector, which needs a C compiler.
RACEFLAG := $(if $(RACE),-race)
# One package of tests on real processes can keep two cores busy, so -p stays at the number of cores.
# `make lint` runs vet.
TESTFLAGS := -count=1 -vet=off -timeout 20m $(RACEFLAG)
# These packages run with no other beside them. The end-to-end and the clients' tests keep dozens of
# servers busy, and would starve a neighbour. The containers are easily starved, since the kernel can
# give all of them together the CPU share of one PostgreSQL backend.
ALONE := ./internal/test/e2e ./internal/test/clients ./deploy
LINT_VERSION := v2.15.0
LINT := $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)
NESTED := $(dir $(wildcard bench/*/go.mod internal/test/*/go.mod))
# These are counts of inputs. Before Go 1.27, a time limit can fail a fuzzer that found nothing (golang/go#75804).
FUZZTIME := 500000x
# The fuzzer in internal/base/config writes a cluster's files for each input.
SLOW_FUZZTIME := 10000x
# The tests in deploy/ build with the same flags, and so share the build cache.
STATIC := CGO_ENABLED=0 go build -trimpath
VERSION ?= $(or $(shell test -e .git && git describe --tags --always --dirty 2>/dev/null),devel)
# Go records the commit by itself, unless the machine's GOFLAGS has -buildvcs=false.
COMMIT := $(shell test -e .git && git describe --always --dirty --abbrev=40 --exclude='*' 2>/dev/null)
STAMP = -X $(shell go list -m)/internal/base/version
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST ?= dist
# Beside the binary, an archive holds the manual and all that the examples and the three libraries are built from.
ARCHIVED := README.md CONTRIBUTING.md docs deploy examples clients go.mod go.sum \
	acceptor ballot client internal leader rm storage wire

.PHONY: build dist test test-long soak at-length fuzz lint lint-python

build:
	$(STATIC) -ldflags '$(STAMP).commit=$(COMMIT)' -o bin/pcnode ./cmd/pcnode

# An archive for each of PLATFORMS, and SHA256SUMS. GNU and BSD tools differ in name and flags.
dist:
	@set -e; case '$(VERSION)' in ''|*[!A-Za-z0-9.+_-]*) echo 'VERSION takes letters, digits and . + _ -' >&2; exit 2;; esac; \
	stage=$$(mktemp -d); trap 'rm -rf "$$stage"' EXIT; archives=; mkdir -p '$(DIST)'; \
	if tar --version | grep -q GNU; then owner='--owner=0 --group=0'; else owner='--uid 0 --gid 0'; fi; \
	if command -v sha256sum >/dev/null; then sum=sha256sum; else sum='shasum -a 256'; fi; \
	for platform in $(PLATFORMS); do \
		os=$${platform%/*}; arch=$${platform#*/}; name=pcnode-$(VERSION)-$$os-$$arch; top=$$stage/$$name; \
		mkdir -p "$$top/completions"; \
		GOOS=$$os GOARCH=$$arch $(STATIC) -buildvcs=false -o "$$top/pcnode" \
			-ldflags '-s -w $(STAMP).stamp=$(VERSION) $(STAMP).commit=$(COMMIT)' ./cmd/pcnode; \
		cp -R $(ARCHIVED) "$$top"; \
		(cd "$$top" && rm -rf deploy/*.go deploy/internal internal/test clients/java/target clients/java/src/test \
			clients/python/build clients/python/*.egg-info clients/python/tests clients/python/.mypy_cache); \
		find "$$top" \( -name '*_test.go' -o -name testdata -o -name __pycache__ \) -prune -exec rm -rf {} +; \
		for shell in bash zsh fish; do cp cmd/pcnode/completion.$$shell "$$top/completions/pcnode.$$shell"; done; \
		chmod -R u=rwX,go=rX "$$top"; \
		COPYFILE_DISABLE=1 tar $$owner --numeric-owner -czf '$(DIST)'/$$name.tar.gz -C "$$stage" $$name; \
		archives="$$archives $$name.tar.gz"; echo '$(DIST)'/$$name.tar.gz; \
	done; \
	cd '$(DIST)' && $$sum $${archives:?PLATFORMS is empty} >SHA256SUMS

# The race detector would otherwise pause for a second at the end of each package.
test:
	@dir=$$(mktemp -d); trap 'rm -rf "$$dir"' EXIT; skipped=$$dir/skipped; : >"$$skipped"; status=0; \
	go build $(RACEFLAG) -buildvcs=false -ldflags=-w -o "$$dir/pcnode" ./cmd/pcnode || exit 1; \
	export PCNODE_TEST_BINARY=$$dir/pcnode PCNODE_TEST_SKIP_LOG=$$skipped GORACE="atexit_sleep_ms=0 $$GORACE"; \
	go test $(TESTFLAGS) $$(go list ./... | grep -vxF "$$(go list $(ALONE))") || status=1; \
	for m in $(NESTED); do go -C $$m test $(TESTFLAGS) ./... || status=1; done; \
	for p in $(ALONE); do go test $(TESTFLAGS) $$p || status=1; done; \
	if [ -s "$$skipped" ]; then \
		printf '\n*** %d TESTS WERE SKIPPED, for want of a server, a tool, a privilege or git history: ***\n' $$(wc -l <"$$skipped"); \
		cut -d: -f2- "$$skipped" | sort | uniq -c; \
	fi; \
	exit $$status

# With -j2 the simulator takes the time that the others leave.
test-long: soak at-length

# Over ten million simulated transactions.
soak: build
	GOGC=800 nice -n 19 bin/pcnode chaos sim --seed 1000000 --runs 47000

# Larger models, chaos runs of full length, every planted bug, 10,000 MariaDB recoveries, 100 power cuts,
# and damage at every byte.
at-length: build fuzz
	PCNODE_TEST_LONG=1 PCNODE_TEST_REQUIRE_SERVERS=1 PCNODE_TEST_BINARY=$(CURDIR)/bin/pcnode \
		go test -count=1 -p 1 -timeout 1h -run '^TestLong|AtLength|Planted|FourToSplit' ./...

fuzz:
	@for file in $$(git grep -l '^func Fuzz' -- '*_test.go'); do \
		case $$file in internal/base/config/*) limit=$(SLOW_FUZZTIME);; *) limit=$(FUZZTIME);; esac; \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z]*\).*/\1/p' $$file); do \
			echo $$target; \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $$limit ./$$(dirname $$file) || exit 1; \
		done; \
	done

lint: $(LINT)
	for m in . $(NESTED); do (cd $$m && go vet ./... && $(LINT) run ./...) || exit 1; done

lint-python:
	/usr/bin/python3 -m flake8 --config clients/python/.flake8 $$(git ls-files '*.py')
	cd clients/python && /usr/bin/python3 -m mypy --cache-dir=/dev/null

$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@
