VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
PREFIX ?= /usr/local
DIST ?= dist
BUILD := go build -ldflags '-s -w -X main.version=$(VERSION)'
# Every build of the command is guided by it.
PROFILE := cmd/qrouter/default.pgo
SOAK_MINUTES ?= 30
# The end-to-end tests mostly wait, so two cores have room for more than two.
E2E_PARALLEL ?= 4
ARCHES ?= amd64 arm64 armv7
# Lists the packages that have tests.
TESTED := go list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./...

# With the same flags everywhere, building, linting and testing share one cache.
export CGO_ENABLED := 0
export GOFLAGS += -trimpath

GOLANGCI_VERSION := v2.15.0
GOLANGCI := bin/golangci-lint-$(GOLANGCI_VERSION)

# The exported Go API of these commits has to keep working. The benchmarks and the guest compare with the last one.
RELEASED := 31e9f7b dee2792
APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
APIDIFF := bin/apidiff-$(APIDIFF_VERSION)

.PHONY: build test test-short test-guest test-arm64 lint api bench bench-rest bench-guest profile soak tools install dist lab

build:
	$(BUILD) -o bin/qrouter ./cmd/qrouter

# The race detector needs cgo; the product does not. The end-to-end tests run
# after the rest, so that they have the processors to themselves. Vetting is lint's job.
test: tools
	CGO_ENABLED=1 go test -vet=off -race $$($(TESTED) | grep -v /e2e)
	cd examples && go test -vet=off -count=1 ./...
	go test -vet=off -count=1 -timeout 20m -parallel $(E2E_PARALLEL) ./e2e

# Needs no root and installs nothing. It leaves out e2e, lab and examples, which need namespaces and /dev/net/tun.
test-short:
	go test -vet=off -short $$($(TESTED) | grep -v -e /e2e -e /lab$$)

# The emulator cannot start a program again, as package lab does, and has no race detector.
test-arm64:
	@command -v qemu-aarch64 >/dev/null || { echo "please install qemu-user"; exit 1; }
	GOARCH=arm64 go test -vet=off -timeout 40m -exec qemu-aarch64 $$(go list ./... | grep -v -e /e2e -e /lab)

# These two boot Debian under qemu, as root. The first run builds its image.
test-guest: build
	e2e/guest/run tests

bench-guest: build
	{ e2e/guest/run bench || echo FAIL; } | scripts/bench-table

lint: $(GOLANGCI)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	go vet ./...
	$(GOLANGCI) run
	cd examples && go vet ./... && ../$(GOLANGCI) run

api: $(APIDIFF)
	set -e; for commit in $(RELEASED); do scripts/check-api $(CURDIR)/$(APIDIFF) $$commit; done

bench: build tools
	{ scripts/bench || echo FAIL; } 2>&1 | scripts/bench-table

bench-rest: build tools
	{ scripts/bench rest || echo FAIL; } 2>&1 | scripts/bench-table

profile:
	go test -pgo $(PROFILE) -run '^$$' -bench 'PerPacket|FastLink' -benchtime 2s -cpuprofile $(PROFILE).new ./router
	mv $(PROFILE).new $(PROFILE)
	rm router.test

soak: tools
	go test -count=1 -v -timeout $$((3 * $(SOAK_MINUTES) + 10))m ./e2e -run TestSoak -soak $(SOAK_MINUTES)m

tools:
	@scripts/install-tools

# sudo's PATH often lacks Go, so a binary that is there already will do.
install: $(if $(shell command -v go),build)
	DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' deploy/install bin/qrouter

# The binary is in bin too, as in a checkout, for the Dockerfile and the lab.
dist: build
	set -e; for arch in $(ARCHES); do \
		name=qrouter-$(VERSION)-linux-$$arch; \
		mkdir -p $(DIST)/$$name/bin; \
		GOOS=linux GOARCH=$${arch%v7} GOARM=7 $(BUILD) -o $(DIST)/$$name/qrouter ./cmd/qrouter; \
		ln $(DIST)/$$name/qrouter $(DIST)/$$name/bin; \
		cp -r README.md LICENSE Dockerfile .dockerignore config.toml.example docs deploy examples $(DIST)/$$name; \
		tar -C $(DIST) --owner 0 --group 0 -czf $(DIST)/$$name.tar.gz $$name; \
		[ $$arch = armv7 ] || NATIVE=bin/qrouter deploy/deb/build $(DIST)/$$name/qrouter $$arch $(VERSION) $(DIST); \
		rm -r $(DIST)/$$name; \
	done
	cd $(DIST) && sha256sum qrouter-$(VERSION)-*.tar.gz $$(find . -name "*.deb") > SHA256SUMS

lab: build
	deploy/lab/lab up

# Without inlining and debug data it builds sooner.
$(GOLANGCI):
	GOBIN=$(CURDIR)/bin go install -gcflags 'all=-l -dwarf=false' -ldflags '-s -w' github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)
	mv bin/golangci-lint $@

$(APIDIFF):
	GOBIN=$(CURDIR)/bin go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
	mv bin/apidiff $@
