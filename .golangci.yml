version: "2"

run:
  timeout: 20m

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - godox
    - intrange
    - makezero
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign

  exclusions:
    presets: [std-error-handling] # Close, Flush and printing
    rules:
      - path: _test\.go
        linters: [gocognit]

  settings:
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-keys-type
        - name: error-return
        - name: error-strings
        - name: exported
          arguments: [disable-checks-on-methods]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: unreachable-code
        - name: var-declaration
        - name: var-naming
    depguard:
      rules:
        leaves:
          files:
            - "${config-path}/cc/**"
            - "${config-path}/gro/**"
            - "${config-path}/internal/session/**"
            - "${config-path}/tun/**"
            - "${config-path}/internal/units/**"
            - "${config-path}/internal/packet/**"
            - "${config-path}/internal/experiment/eventq/**"
            - "${config-path}/internal/experiment/prefetch/**"
            - "${config-path}/internal/slowpath/**"
            - "${config-path}/internal/datagram/**"
            - "${config-path}/internal/eyeballs/**"
            - "${config-path}/internal/dnsclient/**"
            - "${config-path}/internal/alarm/**"
            - "${config-path}/internal/uring/**"
            - "${config-path}/internal/fdwait/**"
            - "${config-path}/internal/pollset/**"
            - "!$test"
          list-mode: lax
          deny: &project
            - pkg: github.com/repath-net/repath/
              desc: imports point down the layers of docs/reference/architecture.md
          allow:
            - github.com/repath-net/repath/internal/units
            - github.com/repath-net/repath/internal/packet
            - github.com/repath-net/repath/internal/uring
            - github.com/repath-net/repath/internal/fdwait
        tunnel:
          files: ["${config-path}/tunnel/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - github.com/repath-net/repath/internal/units
            - github.com/repath-net/repath/internal/packet
            - github.com/repath-net/repath/internal/session
        plb:
          files: ["${config-path}/plb/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - github.com/repath-net/repath/internal/units
            - github.com/repath-net/repath/internal/packet
            - github.com/repath-net/repath/cc
        fabric:
          files: ["${config-path}/internal/experiment/fabric/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - github.com/repath-net/repath/internal/units
            - github.com/repath-net/repath/internal/packet
            - github.com/repath-net/repath/internal/experiment/eventq
            - github.com/repath-net/repath/internal/experiment/prefetch
        tcp:
          files: ["${config-path}/tcp/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - github.com/repath-net/repath/internal/units
            - github.com/repath-net/repath/internal/packet
            - github.com/repath-net/repath/cc
            - github.com/repath-net/repath/plb
        datapath:
          files: ["${config-path}/internal/datapath/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - github.com/repath-net/repath/internal/units
            - github.com/repath-net/repath/internal/packet
            - github.com/repath-net/repath/tcp
            - github.com/repath-net/repath/gro
            - github.com/repath-net/repath/tunnel
        stack:
          files: ["${config-path}/stack/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - github.com/repath-net/repath/internal/units
            - github.com/repath-net/repath/internal/packet
            - github.com/repath-net/repath/cc
            - github.com/repath-net/repath/plb
            - github.com/repath-net/repath/tcp
            - github.com/repath-net/repath/gro
            - github.com/repath-net/repath/tunnel
            - github.com/repath-net/repath/tun
            - github.com/repath-net/repath/internal/datapath
            - github.com/repath-net/repath/internal/slowpath
            - github.com/repath-net/repath/internal/datagram
            - github.com/repath-net/repath/internal/eyeballs
            - github.com/repath-net/repath/internal/tunneldriver
            - github.com/repath-net/repath/internal/dnsclient
            - github.com/repath-net/repath/internal/alarm
        protocol:
          files:
            - "${config-path}/cc/**"
            - "${config-path}/plb/**"
            - "${config-path}/tcp/**"
            - "${config-path}/gro/**"
            - "${config-path}/tunnel/**"
            - "${config-path}/internal/datapath/**"
            - "${config-path}/internal/datagram/**"
            - "${config-path}/internal/experiment/fabric/**"
            - "!$test"
          list-mode: lax
          deny:
            - {pkg: sync$, desc: protocol code takes no lock}
            - {pkg: os$, desc: protocol code does no I/O}
            - {pkg: crypto/rand$, desc: protocol code draws all randomness from its seed}
        services:
          files: ["${config-path}/internal/service/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/repath-net/repath/internal/experiment/, desc: services do not depend on experiments}
            - {pkg: github.com/repath-net/repath/experiment, desc: services do not depend on experiments}
            - {pkg: github.com/repath-net/repath/simnet, desc: services do not depend on experiments}
        experiments:
          files:
            - "${config-path}/internal/experiment/**"
            - "${config-path}/experiment/**"
            - "${config-path}/simnet/**"
            - "!${config-path}/internal/experiment/lab/gateway_linux.go" # a lab host runs the real proxy
            - "!$test"
          list-mode: lax
          deny:
            - {pkg: github.com/repath-net/repath/internal/service/, desc: experiments do not depend on services}
        examples:
          files: ["${config-path}/examples/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/repath-net/repath/internal/, desc: examples use public packages only}
        product:
          files: ["$all", "!$test", "!${config-path}/internal/cmd/bench/**", "!${config-path}/internal/test/**"]
          list-mode: lax
          deny:
            - {pkg: github.com/repath-net/repath/internal/test/nstest, desc: it is for tests and benchmarks}
            - {pkg: gvisor.dev/gvisor/pkg/tcpip/transport/tcp, desc: TCP is our own}
