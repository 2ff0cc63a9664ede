package wire

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"strconv"

	"github.com/cilium/ebpf/asm"
)

// assembler builds an eBPF program from actions and conditions, so that it reads as nested if
// statements. The programs use the registers that helper calls preserve like this:
//
//	R6  the context, a struct __sk_buff
//	R7  the address family, after parse
//	R8  the IP protocol, after parse
//	R9  a temporary value
type assembler struct {
	code   asm.Instructions
	labels int
}

// A condition emits code that falls through if it is true, and otherwise jumps to the label.
type condition func(a *assembler, otherwise string)

// An action emits code. A verdict is an action that ends the program.
type action func(a *assembler)

func (a *assembler) emit(instructions ...asm.Instruction) { a.code = append(a.code, instructions...) }

func (a *assembler) newLabel() string {
	a.labels++
	return strconv.Itoa(a.labels)
}

// mark places a label. A label needs an instruction to sit on, so it emits a no-op.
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

// when runs the steps if c is true at run time.
func when(c condition, steps ...action) action {
	return func(a *assembler) {
		end := a.newLabel()
		c(a, end)
		seq(steps...)(a)
		a.mark(end)
	}
}

// includeIf decides while the program is built: unwanted steps are left out of it.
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

// after runs a step, and then tests c.
func after(step action, c condition) condition {
	return func(a *assembler, otherwise string) {
		step(a)
		c(a, otherwise)
	}
}

func registerIs(r asm.Register, value uint32) condition {
	return func(a *assembler, otherwise string) { a.emit(asm.JNE.Imm32(r, int32(value), otherwise)) }
}

// resultWithin compares R0 with an inclusive range.
func resultWithin(low, high int32) condition {
	return func(a *assembler, otherwise string) {
		a.emit(asm.JLT.Imm(asm.R0, low, otherwise), asm.JGT.Imm(asm.R0, high, otherwise))
	}
}

// nonNull is true if a helper has returned a pointer.
func nonNull(a *assembler, otherwise string) { a.emit(asm.JEq.Imm(asm.R0, 0, otherwise)) }

// constant is known while the program is built. It is still tested at run time, because the
// verifier rejects unreachable instructions.
func constant(value bool) condition {
	var wanted uint32
	if value {
		wanted = 1
	}
	return after(emit(asm.Mov.Imm(asm.R0, 1)), registerIs(asm.R0, wanted))
}

// always is true, and emits no code.
func always(*assembler, string) {}

// A slot is an offset from the frame pointer: a variable on the program's stack.
type slot int16

// load reads the slot into R0.
func (s slot) load(size asm.Size) action { return emit(asm.LoadMem(asm.R0, asm.RFP, int16(s), size)) }

// store writes a register that has no bits set beyond the size, and clobbers R4 and R5.
//
// Without CAP_PERFMON, the verifier of Linux 6.1 rejects narrow writes to a stack word that holds
// a spilled register. So this rewrites the whole 8-byte word, which must be initialised.
func (s slot) store(r asm.Register, size asm.Size) action {
	if size == asm.DWord {
		return emit(asm.StoreMem(asm.RFP, int16(s), r, size))
	}
	word := int16(s &^ 7)
	var bytes [8]byte
	copy(bytes[s&7:], slices.Repeat([]byte{0xff}, size.Sizeof()))
	fieldMask := binary.NativeEndian.Uint64(bytes[:])
	return emit(
		asm.LoadMem(asm.R4, asm.RFP, word, asm.DWord),
		asm.LoadImm(asm.R5, int64(^fieldMask), asm.DWord),
		asm.And.Reg(asm.R4, asm.R5),
		asm.Mov.Reg(asm.R5, r),
		asm.LSh.Imm(asm.R5, int32(bits.TrailingZeros64(fieldMask))),
		asm.Or.Reg(asm.R4, asm.R5),
		asm.StoreMem(asm.RFP, word, asm.R4, asm.DWord),
	)
}

func (s slot) set(value uint32, size asm.Size) action {
	return seq(emit(asm.Mov.Imm32(asm.R0, int32(value))), s.store(asm.R0, size))
}

func (s slot) is(value uint32, size asm.Size) condition {
	return after(s.load(size), registerIs(asm.R0, value))
}

// addressTo puts a pointer to the slot into a register.
func (s slot) addressTo(r asm.Register) action {
	return emit(asm.Mov.Reg(r, asm.RFP), asm.Add.Imm(r, int32(s)))
}

// clear zeroes n bytes, a multiple of 8.
func (s slot) clear(n slot) action {
	return func(a *assembler) {
		a.emit(asm.Mov.Imm(asm.R0, 0))
		for i := slot(0); i < n; i += 8 {
			(s + i).store(asm.R0, asm.DWord)(a)
		}
	}
}

// copyFrom copies n bytes, a multiple of 4.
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

// call calls a helper with the context and then the numbers. The caller sets any further argument
// registers first.
func call(helper asm.BuiltinFunc, numbers ...int32) action {
	return func(a *assembler) {
		a.emit(asm.Mov.Reg(asm.R1, asm.R6))
		for i, n := range numbers {
			a.emit(asm.Mov.Imm(asm.R2+asm.Register(i), n))
		}
		a.emit(helper.Call())
	}
}

// callWith calls a helper with the context, a pointer to a slot, and then the numbers.
func callWith(helper asm.BuiltinFunc, s slot, numbers ...int32) action {
	return func(a *assembler) {
		for i, n := range numbers {
			a.emit(asm.Mov.Imm(asm.R3+asm.Register(i), n))
		}
		seq(s.addressTo(asm.R2), call(helper))(a)
	}
}
