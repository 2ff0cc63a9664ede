version: "2"
run:
  build-tags: [refuse_offloads, guest]
linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - intrange
    - nilerr
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  exclusions:
    rules:
      - path: e2e/rig/ # exported only because two packages of tests share it
        linters: [revive]
        text: "^exported:"
  settings:
    depguard: # what the packages' comments say that they may import
      rules:
        core:
          files: ["**/nat/*.go", "**/classify/*.go", "**/packet/*.go", "**/qdisc/**", "!$test"]
          deny:
            - {pkg: os, desc: the core does no I/O}
            - {pkg: golang.org/x/sys, desc: the core does no I/O}
            - {pkg: qrouter/internal/linux, desc: the core does no I/O}
            - {pkg: qrouter/router, desc: imports point from the router to its parts}
        config:
          files: ["**/internal/config/*.go"]
          list-mode: strict
          allow: [$gostd, qrouter/router, qrouter/nat, qrouter/classify, qrouter/qdisc, qrouter/packet, qrouter/internal/printable,
            github.com/BurntSushi/toml, github.com/pelletier/go-toml, github.com/agnivade/levenshtein, golang.org/x/text]
        attach:
          files: ["**/internal/attach/**"]
          deny:
            - {pkg: qrouter/internal/daemon, desc: the daemon uses the attach modes}
            - {pkg: qrouter/internal/service, desc: the services use the attach modes}
        service:
          files: ["**/internal/service/**"]
          deny:
            - {pkg: qrouter/internal/daemon, desc: a service sees only service.Host}
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
