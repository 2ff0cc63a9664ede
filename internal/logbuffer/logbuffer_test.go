package logbuffer

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
)

func TestAStalledReaderCostsLinesAndHoldsNothingUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const logged = 20_000
		reader, writer := io.Pipe()
		buffer := New(writer)
		log := zerolog.New(buffer)
		for i := range logged {
			log.Info().Int("number", i).Send()
		}
		began := time.Now()
		buffer.Flush()
		dropped, dropping := buffer.Dropped()
		if dropped == 0 || !dropping || time.Since(began) != flushTimeout {
			t.Fatalf("%d lines dropped (now: %v), and Flush took %v", dropped, dropping, time.Since(began))
		}

		lines := bufio.NewScanner(reader)
		for i := range logged - int(dropped) {
			lines.Scan()
			if !strings.HasSuffix(lines.Text(), fmt.Sprintf(":%d}", i)) {
				t.Fatalf("line %d is %s", i, lines.Text())
			}
		}
		lines.Scan()
		if !strings.Contains(lines.Text(), fmt.Sprintf(`"lines":%d,`, dropped)) {
			t.Errorf("the last line is %s", lines.Text())
		}
		synctest.Wait()
		if _, dropping := buffer.Dropped(); dropping {
			t.Error("it is still said to drop lines")
		}
	})
}

type disk struct {
	strings.Builder
	full bool
}

func (d *disk) Write(line []byte) (int, error) {
	if d.full {
		return 0, syscall.ENOSPC
	}
	return d.Builder.Write(line)
}

func TestLinesThatCannotBeWrittenAreCounted(t *testing.T) {
	out := &disk{full: true}
	buffer := New(out)
	log := zerolog.New(buffer)
	log.Info().Msg("lost")
	buffer.Flush()
	out.full = false
	log.Info().Msg("kept")
	buffer.Flush()
	if text := out.String(); !strings.Contains(text, "kept") || !strings.Contains(text, `"lines":1,`) {
		t.Error(text)
	}
}
