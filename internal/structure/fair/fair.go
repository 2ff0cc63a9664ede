// Package fair has the data structures that keep one client from exhausting a shared resource.
//
// It may import nothing of the project's.
package fair

// MayTake reports whether a client that already uses so many units may take one more of the free
// ones. A greedy client gets three quarters, the next one three quarters of the rest, and so on,
// which leaves room for newcomers (Choudhury and Hahne, "Dynamic Queue Length Thresholds for
// Shared-Memory Packet Switches").
func MayTake(used, free int) bool { return used < 3*free }
