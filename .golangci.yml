version: "2"
run:
  tests: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - forbidigo
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    # Imports between the groups of internal/ go one way. Each rule names all that a group may
    # import from this module, and the groups come in that order. Tests may import anything.
    depguard:
      rules:
        base:
          list-mode: lax
          files: ["**/internal/base/**", "!$test"]
          allow:
            - github.com/paxoscommit/paxoscommit/ballot
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base
          deny:
            - pkg: github.com/paxoscommit/paxoscommit
              desc: base knows nothing of the other groups
        # The state machines have no I/O, goroutine or randomness, so even the standard library is
        # listed. forbidigo keeps them from the clock in package time, and from printing.
        core:
          list-mode: strict
          files: ["**/internal/core/**", "**/acceptor/*.go", "**/ballot/*.go", "**/leader/*.go", "**/rm/*.go", "!**/rm/resource.go", "!$test"]
          allow:
            - cmp$
            - crypto/sha256$
            - encoding/binary$
            - errors$
            - fmt$
            - iter$
            - maps$
            - math$
            - math/bits$
            - slices$
            - strconv$
            - strings$
            - time$
            - github.com/paxoscommit/paxoscommit/acceptor
            - github.com/paxoscommit/paxoscommit/ballot
            - github.com/paxoscommit/paxoscommit/leader
            - github.com/paxoscommit/paxoscommit/rm$
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base/limit
            - github.com/paxoscommit/paxoscommit/internal/core
        resource:
          list-mode: lax
          files: ["**/internal/resource/**", "**/rm/*/*.go", "**/rm/resource.go", "!$test"]
          allow:
            - github.com/paxoscommit/paxoscommit/rm
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base
            - github.com/paxoscommit/paxoscommit/internal/core
            - github.com/paxoscommit/paxoscommit/internal/resource
          deny:
            - pkg: github.com/paxoscommit/paxoscommit
              desc: a resource knows neither the SDK nor the node
        sdk:
          list-mode: lax
          files: ["**/internal/sdk/**", "**/client/**", "!**/client/clienttest/**", "!$test"]
          allow:
            - github.com/paxoscommit/paxoscommit/ballot
            - github.com/paxoscommit/paxoscommit/client
            - github.com/paxoscommit/paxoscommit/rm$
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base/audit
            - github.com/paxoscommit/paxoscommit/internal/base/config
            - github.com/paxoscommit/paxoscommit/internal/base/credential
            - github.com/paxoscommit/paxoscommit/internal/base/limit
            - github.com/paxoscommit/paxoscommit/internal/base/recent
            - github.com/paxoscommit/paxoscommit/internal/base/tracing
            - github.com/paxoscommit/paxoscommit/internal/base/transport
            - github.com/paxoscommit/paxoscommit/internal/base/txstats
            - github.com/paxoscommit/paxoscommit/internal/base/wait
            - github.com/paxoscommit/paxoscommit/internal/core
            - github.com/paxoscommit/paxoscommit/internal/resource/listing
            - github.com/paxoscommit/paxoscommit/internal/resource/setup
            - github.com/paxoscommit/paxoscommit/internal/resource/sqlconn
            - github.com/paxoscommit/paxoscommit/internal/resource/sqlscript
            - github.com/paxoscommit/paxoscommit/internal/resource/txcontext
            - github.com/paxoscommit/paxoscommit/internal/sdk
          deny:
            - pkg: github.com/paxoscommit/paxoscommit
              desc: an application links only the SDK and the kinds of resource that it imports itself
        ops:
          list-mode: lax
          files: ["**/internal/ops/**", "!$test"]
          allow:
            - github.com/paxoscommit/paxoscommit/ballot
            - github.com/paxoscommit/paxoscommit/client
            - github.com/paxoscommit/paxoscommit/leader
            - github.com/paxoscommit/paxoscommit/rm
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base
            - github.com/paxoscommit/paxoscommit/internal/core
            - github.com/paxoscommit/paxoscommit/internal/resource
            - github.com/paxoscommit/paxoscommit/internal/sdk
            - github.com/paxoscommit/paxoscommit/internal/ops
          deny:
            - pkg: github.com/paxoscommit/paxoscommit
              desc: the operator's tools reach a node only over the network
        node:
          list-mode: lax
          files: ["**/internal/node/**", "**/storage/**", "!$test"]
          allow:
            - github.com/paxoscommit/paxoscommit/acceptor
            - github.com/paxoscommit/paxoscommit/ballot
            - github.com/paxoscommit/paxoscommit/rm$
            - github.com/paxoscommit/paxoscommit/storage
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base
            - github.com/paxoscommit/paxoscommit/internal/core
            - github.com/paxoscommit/paxoscommit/internal/resource
            - github.com/paxoscommit/paxoscommit/internal/sdk
            - github.com/paxoscommit/paxoscommit/internal/ops/inspect # for the status page
            - github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo
            - github.com/paxoscommit/paxoscommit/internal/ops/telemetry
            - github.com/paxoscommit/paxoscommit/internal/node
          deny:
            - pkg: github.com/paxoscommit/paxoscommit
              desc: a node runs without the operator's tools, the baseline and the rigs
        twopc:
          list-mode: lax
          files: ["**/internal/twopc/**", "!$test"]
          allow:
            - github.com/paxoscommit/paxoscommit/client
            - github.com/paxoscommit/paxoscommit/rm$
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base
            - github.com/paxoscommit/paxoscommit/internal/resource
            - github.com/paxoscommit/paxoscommit/internal/sdk
            - github.com/paxoscommit/paxoscommit/internal/ops/telemetry
            - github.com/paxoscommit/paxoscommit/internal/twopc
          deny:
            - pkg: github.com/paxoscommit/paxoscommit
              desc: the baseline shares no protocol code with the node
        lab:
          list-mode: lax
          files: ["**/internal/lab/**", "!$test"]
          allow:
            - github.com/paxoscommit/paxoscommit/client
            - github.com/paxoscommit/paxoscommit/rm
            - github.com/paxoscommit/paxoscommit/wire
            - github.com/paxoscommit/paxoscommit/internal/base
            - github.com/paxoscommit/paxoscommit/internal/resource
            - github.com/paxoscommit/paxoscommit/internal/sdk
            - github.com/paxoscommit/paxoscommit/internal/ops
            - github.com/paxoscommit/paxoscommit/internal/twopc
            - github.com/paxoscommit/paxoscommit/internal/lab
          deny:
            - pkg: github.com/paxoscommit/paxoscommit
              desc: the rigs run nodes as processes
        test:
          list-mode: lax
          files: ["$all", "!**/internal/test/**", "!$test"]
          deny:
            - pkg: github.com/paxoscommit/paxoscommit/internal/test
              desc: test support is never linked into a program
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTicker|NewTimer)$
          msg: a state machine is told the time by its owner
        - pattern: ^(fmt\.(Print|Scan)\w*|print|println)$
          msg: a state machine does no I/O
    exhaustive:
      default-signifies-exhaustive: true
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
    rules:
      - linters: [forbidigo]
        path-except: ^(internal/core/|(acceptor|ballot|leader|rm|wire)/[^/]+$)
      - linters: [forbidigo]
        path: _test\.go$
formatters:
  enable:
    - gofmt
    - goimports
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
