// Package rig builds the hosts, routers and traffic of the end-to-end tests and benchmarks.
//
// They run in network, mount and process namespaces of their own. Nothing that
// they start, name or send can reach the machine or outlive them, but for the
// containers that one test asks Docker for and removes again.
//
// It may import anything. Only tests may import it.
package rig
