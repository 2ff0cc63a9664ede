// Command ownqueue is qrouter with one more queue, which choke.go defines. To compare it with MFRED:
//
//	go run . lab --sweep edge.class.be.queue=choke,mfred -- ./run
package main

import "qrouter/cli"

func main() { cli.Main("with choke") }
