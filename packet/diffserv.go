package packet

import (
	"fmt"
	"strconv"
)

// Class is a DiffServ forwarding class.
type Class uint8

// The classes from the most urgent to the least, and their number.
const (
	EF Class = iota
	AF4
	AF3
	AF2
	AF1
	BestEffort
	NumClasses
)

func (c Class) String() string { return [...]string{"ef", "af4", "af3", "af2", "af1", "be"}[c] }

// IsAF reports whether c is one of the classes whose packets carry a colour.
func (c Class) IsAF() bool { return AF4 <= c && c <= AF1 }

// Colour is the drop precedence within an AF class (RFC 2597).
type Colour uint8

// The colours from the best protected to the least, and their number.
const (
	Green Colour = iota
	Yellow
	Red
	NumColours
)

func (c Colour) String() string { return [...]string{"green", "yellow", "red"}[c] }

// DSCP is a six-bit DiffServ code point.
type DSCP uint8

// MaxDSCP is the largest code point.
const MaxDSCP DSCP = 63

const (
	dscpLE         DSCP = 1 // RFC 8622
	dscpCS1        DSCP = 8
	dscpVoiceAdmit DSCP = 44 // RFC 5865
	dscpEF         DSCP = 46 // RFC 3246
)

// fields splits AFxy into x and 2y, and CSx into x and 0.
func (d DSCP) fields() (precedence, rest uint8) { return uint8(d >> 3), uint8(d & 7) }

// IsAF reports whether the code point is one of AF11 to AF43.
func (d DSCP) IsAF() bool {
	precedence, rest := d.fields()
	return 1 <= precedence && precedence <= 4 && rest != 0 && rest%2 == 0
}

// Class returns the class that serves the code point. Class selectors keep their order (RFC 2474,
// section 4.2.2.2), except CS1, which marks background traffic in practice. Unknown code points are
// best effort.
func (d DSCP) Class() Class { return codePoints[d&MaxDSCP].class }

// Colour returns the code point's drop precedence. All but AFx2 and AFx3 are green.
func (d DSCP) Colour() Colour { return codePoints[d&MaxDSCP].colour }

// IsBackground reports whether the code point is LE or CS1, whose class is best effort.
func (d DSCP) IsBackground() bool { return d == dscpLE || d == dscpCS1 }

type codePoint struct {
	class  Class
	colour Colour
}

var codePoints = func() (all [MaxDSCP + 1]codePoint) {
	for d := range MaxDSCP + 1 {
		all[d].class = d.findClass()
		if d.IsAF() {
			_, rest := d.fields()
			all[d].colour = Colour(rest/2 - 1)
		}
	}
	return all
}()

func (d DSCP) findClass() Class {
	precedence, rest := d.fields()
	switch {
	case d == dscpEF, d == dscpVoiceAdmit, rest == 0 && precedence >= 5:
		return EF
	case d.IsAF(), rest == 0 && precedence >= 2:
		return BestEffort - Class(precedence)
	}
	return BestEffort
}

func (d DSCP) String() string {
	precedence, rest := d.fields()
	switch {
	case d == 0:
		return "BE"
	case d == dscpEF:
		return "EF"
	case d.IsAF():
		return fmt.Sprintf("AF%d%d", precedence, rest/2)
	case rest == 0:
		return fmt.Sprintf("CS%d", precedence)
	}
	return strconv.Itoa(int(d))
}

const ecnBits = 3

// DSCP returns the packet's code point.
func (p *Packet) DSCP() DSCP { return DSCP(p.trafficClass() >> 2) }

// SetDSCP writes the code point and keeps the ECN bits.
func (p *Packet) SetDSCP(d DSCP) {
	old := p.trafficClass()
	if DSCP(old>>2) != d {
		p.setTrafficClass(uint8(d)<<2 | old&ecnBits)
	}
}

// Colour returns the colour in the DSCP. With KeepDSCP, it is green until SetColour.
func (p *Packet) Colour() Colour {
	if p.KeepDSCP {
		return p.colour
	}
	return p.DSCP().Colour()
}

// SetColour writes the code point of p.Class in that colour, if it is an AF class.
func (p *Packet) SetColour(c Colour) {
	switch {
	case !p.Class.IsAF():
	case p.KeepDSCP:
		p.colour = c
	default:
		p.SetDSCP(DSCP(BestEffort-p.Class)<<3 | DSCP(c+1)<<1)
	}
}

// IsL4S reports whether the sender has set ECT(1), and so expects early and frequent marks (RFC 9331).
func (p *Packet) IsL4S() bool { return p.trafficClass()&ecnBits == 1 }

// MarkCongestion sets the ECN bits to CE (RFC 3168, section 5). It reports
// false, and changes nothing, if the sender does not understand them.
func (p *Packet) MarkCongestion() bool {
	if p.trafficClass()&ecnBits == 0 {
		return false
	}
	p.setTrafficClass(p.trafficClass() | ecnBits)
	return true
}
