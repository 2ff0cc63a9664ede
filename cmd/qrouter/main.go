// Command qrouter is a userspace NAT router with a DiffServ pipeline.
package main

import "qrouter/cli"

// version is set by the Makefile.
var version = "devel"

func main() { cli.Main(version) }
