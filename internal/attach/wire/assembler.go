package wire

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"strconv"

	"github.com/cilium/ebpf/asm"
)

// assembler writes a program as nested conditions. R6 holds the context
// throughout, R7 the address family and R8 the protocol; R9 outlives a call.
type assembler struct {
	code   asm.Instructions
	labels int
}

// A condition emits code that goes on if it holds, and else jumps to a label.
type condition func(a *assembler, otherwise string)

// An action emits code. A verdict is one that ends the program.
type action func(a *assembler)

func (a *assembler) emit(instructions ...asm.Instruction) { a.code = append(a.code, instructions...) }

func (a *assembler) newLabel() string {
	a.labels++
	return strconv.Itoa(a.labels)
}

func (a *assembler) mark(label string) { a.emit(asm.Mov.Reg(asm.R6, asm.R6).WithSymbol(label)) }

func assemble(steps ...action) asm.Instructions {
	a := &assembler{}
	a.emit(asm.Mov.Reg(asm.R6, asm.R1))
	seq(steps...)(a)
	return a.code
}

func seq(steps ...action) action {
	return func(a *assembler) {
		for _, step := range steps {
			step(a)
		}
	}
}

func emit(instructions ...asm.Instruction) action {
	return func(a *assembler) { a.emit(instructions...) }
}

func when(c condition, steps ...action) action {
	return func(a *assembler) {
		end := a.newLabel()
		c(a, end)
		seq(steps...)(a)
		a.mark(end)
	}
}

// includeIf leaves its steps out of the program unless they are wanted.
func includeIf(wanted bool, steps ...action) action {
	if !wanted {
		return seq()
	}
	return seq(steps...)
}

func not(c condition) condition {
	return func(a *assembler, otherwise string) { when(c, emit(asm.Ja.Label(otherwise)))(a) }
}

func allOf(conditions ...condition) condition {
	return func(a *assembler, otherwise string) {
		for _, c := range conditions {
			c(a, otherwise)
		}
	}
}

func anyOf(conditions ...condition) condition {
	return func(a *assembler, otherwise string) {
		holds := a.newLabel()
		for _, c := range conditions {
			when(c, emit(asm.Ja.Label(holds)))(a)
		}
		a.emit(asm.Ja.Label(otherwise))
		a.mark(holds)
	}
}

// after tests c once the steps have run.
func after(step action, c condition) condition {
	return func(a *assembler, otherwise string) {
		step(a)
		c(a, otherwise)
	}
}

func registerIs(r asm.Register, value uint32) condition {
	return func(a *assembler, otherwise string) { a.emit(asm.JNE.Imm32(r, int32(value), otherwise)) }
}

func resultWithin(low, high int32) condition {
	return func(a *assembler, otherwise string) {
		a.emit(asm.JLT.Imm(asm.R0, low, otherwise), asm.JGT.Imm(asm.R0, high, otherwise))
	}
}

// nonNull holds if a helper has returned a pointer.
func nonNull(a *assembler, otherwise string) { a.emit(asm.JEq.Imm(asm.R0, 0, otherwise)) }

// constant is tested at run time all the same, since the verifier refuses code that no jump leads to.
func constant(holds bool) condition {
	return after(emit(asm.Mov.Imm(asm.R0, 1)), registerIs(asm.R0, map[bool]uint32{true: 1}[holds]))
}

// A slot is a place on the program's stack.
type slot int16

func (s slot) load(size asm.Size) action { return emit(asm.LoadMem(asm.R0, asm.RFP, int16(s), size)) }

// store takes a register with no bits beyond the size, and spoils R4 and R5. The eight bytes around the
// slot must have been written: without CAP_PERFMON, the verifier of Linux 6.1 refuses any narrower write to them.
func (s slot) store(r asm.Register, size asm.Size) action {
	if size == asm.DWord {
		return emit(asm.StoreMem(asm.RFP, int16(s), r, size))
	}
	var bytes [8]byte
	copy(bytes[s&7:], slices.Repeat([]byte{0xff}, size.Sizeof()))
	ones := binary.NativeEndian.Uint64(bytes[:])
	return emit(
		asm.LoadMem(asm.R4, asm.RFP, int16(s&^7), asm.DWord), asm.LoadImm(asm.R5, int64(^ones), asm.DWord), asm.And.Reg(asm.R4, asm.R5),
		asm.Mov.Reg(asm.R5, r), asm.LSh.Imm(asm.R5, int32(bits.TrailingZeros64(ones))), asm.Or.Reg(asm.R4, asm.R5),
		asm.StoreMem(asm.RFP, int16(s&^7), asm.R4, asm.DWord),
	)
}

func (s slot) set(value uint32, size asm.Size) action {
	return seq(emit(asm.Mov.Imm32(asm.R0, int32(value))), s.store(asm.R0, size))
}

func (s slot) is(value uint32, size asm.Size) condition {
	return after(s.load(size), registerIs(asm.R0, value))
}

func (s slot) addressTo(r asm.Register) action {
	return emit(asm.Mov.Reg(r, asm.RFP), asm.Add.Imm(r, int32(s)))
}

// clear takes a multiple of 8 bytes.
func (s slot) clear(n slot) action {
	return func(a *assembler) {
		a.emit(asm.Mov.Imm(asm.R0, 0))
		for i := slot(0); i < n; i += 8 {
			(s + i).store(asm.R0, asm.DWord)(a)
		}
	}
}

// copyFrom takes a multiple of 4 bytes.
func (s slot) copyFrom(from, n slot) action {
	return func(a *assembler) {
		size := asm.Word
		if (s|from|n)&7 == 0 {
			size = asm.DWord
		}
		for i := slot(0); i < n; i += slot(size.Sizeof()) {
			seq((from + i).load(size), (s+i).store(asm.R0, size))(a)
		}
	}
}

// call passes the context and then numbers, and keeps the registers that come after those.
func call(helper asm.BuiltinFunc, numbers ...int32) action {
	return func(a *assembler) {
		a.emit(asm.Mov.Reg(asm.R1, asm.R6))
		for i, n := range numbers {
			a.emit(asm.Mov.Imm(asm.R2+asm.Register(i), n))
		}
		a.emit(helper.Call())
	}
}

// callWith passes the context, a slot, and then numbers.
func callWith(helper asm.BuiltinFunc, s slot, numbers ...int32) action {
	return func(a *assembler) {
		for i, n := range numbers {
			a.emit(asm.Mov.Imm(asm.R3+asm.Register(i), n))
		}
		seq(s.addressTo(asm.R2), call(helper))(a)
	}
}
