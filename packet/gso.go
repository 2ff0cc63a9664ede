package packet

// SplitGSO copies p into smaller GSO packets of about equal length, each with at most that many
// segments.
func (s *Splitter) SplitGSO(p *Packet, most int, each func(*Packet)) {
	first := 0
	for parts := (p.segments + most - 1) / most; parts > 0; parts-- {
		count := (p.segments - first + parts - 1) / parts
		each(p.copySegments(s.Pool, first, count))
		first += count
	}
}

// CutLast removes the last segment from a GSO packet that came from a pool, and returns it.
func (p *Packet) CutLast() *Packet {
	last := p.copySegments(p.pool, p.segments-1, 1)
	last.Stamp = p.Stamp
	p.data = p.data[:len(p.data)-len(last.Payload())]
	p.segments--
	if p.segments == 1 {
		p.segmentSize = 0
	}
	if p.proto == TCP {
		p.TCP().SetFlags(uint8(p.TCP().Flags() &^ lastSegmentFlags))
	}
	p.updateLengths()
	return last
}

// EachSegment splits a packet that came from a pool, and passes each segment on. The caller no longer
// owns p.
func (p *Packet) EachSegment(each func(*Packet)) {
	if p.segments == 1 || p.pool == nil {
		each(p)
		return
	}
	for i := range p.segments {
		segment := p.copySegments(p.pool, i, 1)
		segment.Stamp = p.Stamp
		each(segment)
	}
	p.Release()
}
