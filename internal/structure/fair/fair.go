// Package fair holds what keeps one party from using up something that many share.
//
// It may import nothing of the project's.
package fair

// MayTake reports whether a party that holds so much may have one more of what
// is free. Alone it gets three quarters, the next party three quarters of the
// rest, and so on, so there is always something for a newcomer (Choudhury and
// Hahne, "Dynamic Queue Length Thresholds for Shared-Memory Packet Switches").
func MayTake(used, free int) bool { return used < 3*free }
